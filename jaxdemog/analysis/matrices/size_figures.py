"""Figures of an integral projection model, drawn over size."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from jaxdemog.analysis.matrices.figures import bars
from jaxdemog.io.matrices import Matrix
from jaxdemog.report import style

if TYPE_CHECKING:
    import pandas as pd


def figures(
    sizes: np.ndarray,
    matrix: Matrix,
    elasticity: np.ndarray,
    by_stage: pd.DataFrame,
    parameters: pd.DataFrame | None,
) -> dict[str, Callable[[], Figure]]:
    """Those that can be drawn. All are densities, so that they do not depend on the mesh."""
    width = sizes[1] - sizes[0]

    def surfaces(unit: str, arrays: dict[str, np.ndarray]) -> Figure:
        figure, panels = style.panels(len(arrays), size=(5.8, 4.8))
        ends = sizes[0] - width / 2, sizes[-1] + width / 2
        for axes, (title, values) in zip(panels, arrays.items(), strict=True):
            scale = PowerNorm(0.5, 0, values.max() or 1)
            image = axes.imshow(values, style.SEQUENTIAL, scale, origin="lower", extent=ends * 2)
            figure.colorbar(image, ax=axes, shrink=0.8, label=unit)
            axes.plot(ends, ends, ":", color="white", linewidth=0.8)
            axes.set(title=title, xlabel="Size now", ylabel="Size at the next count")
        return figure

    def over_size() -> Figure:
        figure, (left, right) = style.panels(2, size=(5.4, 4.2))
        left.plot(sizes, by_stage["stable_stage"] / width)
        left.set(title="Stable size distribution", ylabel="Share of the population per unit size")
        right.plot(sizes, by_stage["reproductive_value"], color=style.GREEN)
        right.set(title="Reproductive value", ylabel="Relative value of one individual")
        for axes in (left, right):
            axes.set(xlabel="Size", ylim=(0, None))
        return figure

    def by_parameter(table: pd.DataFrame) -> Figure:
        figure, (axes,) = style.panels()
        ranked = table["elasticity"].sort_values(key=abs, ascending=False)
        bars(axes, list(ranked.index), {"elasticity": ranked}, "Parameters")
        axes.set_xlabel("Elasticity of growth rate (% per %)")
        return figure

    parts = {"Survival and growth": np.asarray(matrix.U), "Reproduction": np.asarray(matrix.F)}
    kernel = {title: part / width for title, part in parts.items()}
    found = {"kernel": lambda: surfaces("Individuals per unit size", kernel)}
    if np.isfinite(elasticity).all():
        per_rate = elasticity / np.where(matrix.A > 0, matrix.A, 1) / width**2
        shares = {f"Elasticity: {title.lower()}": part * per_rate for title, part in parts.items()}
        found["kernel_elasticity"] = lambda: surfaces("Elasticity per unit size squared", shares)
        found["sizes"] = over_size
        if parameters is not None:
            found["elasticity"] = lambda: by_parameter(parameters)
    return found
