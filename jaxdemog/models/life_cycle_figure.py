"""The life-cycle graph: stages joined by an arrow for each transition."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path

from jaxdemog.io.matrices import Matrix
from jaxdemog.report import style

_MOST_ON_A_RING, _MOST_ARROWS_LABELLED = 16, 30
_MOST_ARCS_A_STAGE = 5
_SURVIVAL, _REPRODUCTION = style.BLUE, style.VERMILION


def graph(matrix: Matrix, elasticity: np.ndarray) -> Figure:
    """A few stages stand on a ring, and many in a row."""
    return _ring(matrix, elasticity) if len(matrix.stages) <= _MOST_ON_A_RING else _row(matrix)


def _row(matrix: Matrix) -> Figure:
    """Arcs that go forward above the stages and back below them, or else the whole matrix."""
    figure, (top, bottom) = style.panels(2, columns=1, size=(7.2, 3.2))
    count, arrows, births = len(matrix.stages), np.argwhere(matrix.A > 0), matrix.reproduction
    if len(arrows) > _MOST_ARCS_A_STAGE * count:
        rates = np.where(matrix.A > 0, matrix.A, 0)
        image = top.imshow(rates, style.SEQUENTIAL, PowerNorm(0.5), origin="lower", aspect="auto")
        figure.colorbar(image, ax=top, label="Rate")
        top.set(title="Life cycle, from each stage below to each on the left")
        _name_stages(top.yaxis, matrix.stages)
    else:
        turn = np.linspace(0, np.pi, 40)
        arcs = [
            np.c_[(i + j + (j - i) * np.cos(turn)) / 2, np.cbrt(i - j or 0.1) * np.sin(turn)]
            for i, j in arrows
        ]
        colours = [_colour(matrix, i, j) for i, j in arrows]
        top.add_collection(LineCollection(arcs, colors=colours, linewidths=0.7))
        top.plot(np.zeros(count), "o", color=style.GREY, markersize=min(4, 300 / count))
        top.set(title="Life cycle: forward above the stages, and back below", yticks=[])
        top.spines["left"].set_visible(False)
    if births is None:
        bottom.plot(matrix.A.sum(axis=0), color=style.GREY)
        bottom.set(ylabel="Survivors and offspring of one", ylim=(0, None))
    else:
        for axes, part, colour, label in (
            (bottom, matrix.A - births, _SURVIVAL, "Survival"),
            (bottom.twinx(), births, _REPRODUCTION, "Offspring of one"),
        ):
            axes.plot(part.sum(axis=0), color=colour)
            axes.set_ylabel(label, color=colour)
            axes.set_ylim(0, None)
    for axes in (top, bottom):
        axes.set_xlim(-0.5, count - 0.5)
        _name_stages(axes.xaxis, matrix.stages)
    return figure


def _name_stages(axis: Axis, stages: Sequence[str]) -> None:
    places = np.unique(np.linspace(0, len(stages) - 1, 6).round().astype(int))
    axis.set_ticks(places, [style.plain(stages[i][:16]) for i in places])


def _colour(matrix: Matrix, i: int, j: int) -> str:
    if (births := matrix.reproduction) is None:
        return style.GREY
    return _REPRODUCTION if 2 * births[i, j] > matrix.A[i, j] else _SURVIVAL


def _ring(matrix: Matrix, elasticity: np.ndarray) -> Figure:
    """Arrows carry their rates, and are the thicker the more elastic growth rate is to them."""
    count = len(matrix.stages)
    figure, (axes,) = style.panels(
        size=(7.2, 7.2) if count > 6 else (6.0, 6.0 if count > 2 else 3.2)
    )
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
    for i, j in arrows:
        points = _loop(centres[i], radius) if i == j else _arc(centres[j], centres[i], radius)
        colour = _colour(matrix, i, j)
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
    axes.set(xlim=(-edge, edge), ylim=(-edge, edge) if count > 2 else (-0.6, 0.6), aspect="equal")
    axes.set_title("Life cycle" + (" (thicker arrows are more elastic)" if weights.any() else ""))
    axes.set_axis_off()
    if matrix.reproduction is not None:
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
