"""The life-cycle graph: stages on a ring, joined by an arrow for each transition."""

import textwrap

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path

from jaxdemog.io.matrices import Matrix
from jaxdemog.report import style

MOST_STAGES_DRAWN = 16

_MOST_ARROWS_LABELLED = 30
_SURVIVAL, _REPRODUCTION = style.BLUE, style.VERMILION


def graph(matrix: Matrix, elasticity: np.ndarray) -> Figure:
    """Arrows carry their rates, and are the thicker the more elastic growth rate is to them."""
    figure, (axes,) = style.panels(size=(7.2, 7.2))
    count = len(matrix.stages)
    # Complex numbers, so that turning a direction is a multiplication.
    centres = -np.exp(-2j * np.pi * np.arange(count) / count)
    radius = min(0.26, 0.55 * np.sin(np.pi / max(count, 2)))
    for centre, name in zip(centres, matrix.stages, strict=True):
        axes.add_patch(Circle(_xy(centre), radius, facecolor="#F2F2F2", edgecolor=style.GREY))
        text = style.plain(textwrap.fill(name, 11, max_lines=3, placeholder="\u2026"))
        axes.text(*_xy(centre), text, ha="center", va="center", fontsize=5 + 18 * radius)

    arrows = np.argwhere(matrix.A > 0)
    weights = np.nan_to_num(elasticity)
    weights = weights / (weights.max() or 1)
    births = matrix.reproduction
    for i, j in arrows:
        points = _loop(centres[i], radius) if i == j else _arc(centres[j], centres[i], radius)
        colour = style.GREY
        if births is not None:
            colour = _REPRODUCTION if 2 * births[i, j] > matrix.A[i, j] else _SURVIVAL
        curve = Path([_xy(point) for point in points], [Path.MOVETO, *3 * [Path.CURVE4]])
        width = 0.7 + 3.5 * weights[i, j]
        axes.add_patch(
            FancyArrowPatch(path=curve, arrowstyle="-|>", mutation_scale=14, lw=width, color=colour)
        )
        if len(arrows) <= _MOST_ARROWS_LABELLED:
            middle = np.dot(points, [1, 3, 3, 1]) / 8
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            rate = f"{matrix.A[i, j]:.4g}"
            axes.text(*_xy(middle), rate, ha="center", va="center", fontsize=8, bbox=box)

    edge = 1.1 + 2.4 * radius
    axes.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect="equal")
    axes.set_title("Life cycle" + (" (thicker arrows are more elastic)" if weights.any() else ""))
    axes.set_axis_off()
    if births is not None:
        lines = [Line2D([], [], color=colour) for colour in (_SURVIVAL, _REPRODUCTION)]
        figure.legend(
            lines, ["Survival", "Reproduction"], loc="outside lower center", ncols=2, frameon=False
        )
    return figure


def _xy(point: complex) -> tuple[float, float]:
    return point.real, point.imag


def _loop(centre: complex, radius: float) -> list[complex]:
    """The control points of a loop on the outer side of a stage."""
    turns = np.exp(1j * np.array([0.45, 0.5, -0.5, -0.45]))
    return list(centre + centre * radius * np.array([1, 2.8, 2.8, 1]) * turns)


def _arc(start: complex, end: complex, radius: float) -> list[complex]:
    """The control points of an arrow that bends left, clear of the one that comes back."""
    chord = end - start
    bends = [start + chord * (share + 0.12j) for share in (0.35, 0.65)]
    first, last = (
        centre + radius * (bend - centre) / abs(bend - centre)
        for centre, bend in zip((start, end), bends, strict=True)
    )
    return [first, *bends, last]
