"""Maps of a sweep over two of its parameters. Rows are binned, however many there are."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from jaxdemog.analysis.sweep.figures import STABLE_AT_ONE, label
from jaxdemog.core.errors import InputError, one_of
from jaxdemog.engine.summary import leaders
from jaxdemog.report.style import COLOURS, DIVERGING, SEQUENTIAL, panels, plain

_MOST_PANELS = 6
_ROWS_IN_BIN = 100
_ROWS_IN_AVERAGED_BIN = 400  # with fewer, the other parameters' scatter makes contours ragged
_MOST_LEVELS = 400  # of a grid's axis, each of which is then a bin of its own


@dataclasses.dataclass(frozen=True)
class _Axis:
    centres: np.ndarray
    bin_of_row: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, bins: int) -> "_Axis":
        levels = np.unique(values)
        if len(levels) > min(_MOST_LEVELS, max(len(values) // 2, bins)):
            # Bins of equal counts, so that a long tail leaves none empty.
            edges = np.unique(np.quantile(values, np.linspace(0, 1, bins + 1)))
            found = np.searchsorted(edges[1:-1], values, side="right")
            counts = np.bincount(found, minlength=len(edges) - 1)
            middles = (edges[1:] + edges[:-1]) / 2
            sums = np.bincount(found, values, len(counts))
            return cls(np.divide(sums, counts, out=middles, where=counts > 0), found)
        return cls(levels, np.searchsorted(levels, values))


class View:
    """Rows seen along one or two parameters: by default, those that the output follows most."""

    def __init__(
        self,
        rows: Mapping[str, np.ndarray],
        varying: Sequence[str],
        column: str,
        x: str | None,
        y: str | None,
    ) -> None:
        usable = np.isfinite([rows[name] for name in varying]).all(axis=0)
        self._rows = {name: values[usable].astype(float) for name, values in rows.items()}
        self._column = column
        chosen = [one_of("varying parameter", name, varying) for name in (x, y) if name]
        if len(set(chosen)) < len(chosen):
            raise InputError("a map needs two different parameters.")
        levels = {name: len(np.unique(self._rows[name])) for name in varying}
        others = [name for name in varying if name not in chosen and levels[name] > 1]
        others.sort(key=lambda name: (levels[name] <= _MOST_PANELS, -self._influence(name)))
        self.x = x or (others.pop(0) if others else None)
        self.y = y or (others.pop(0) if others else None)
        self._panel = (
            others.pop() if len(others) == 1 and levels[others[0]] <= _MOST_PANELS else None
        )
        self._averaged = bool(others)

    def _influence(self, name: str) -> float:
        """The variance of the output's mean over ten bins of a parameter."""
        values = self._rows[self._column]
        finite = np.isfinite(values)
        if not finite.any():
            return 0.0
        bins = _Axis.of(self._rows[name][finite], 10).bin_of_row
        means = np.bincount(bins, values[finite]) / np.maximum(np.bincount(bins), 1)
        return float(means[bins].var())

    def _panels(self) -> tuple[Figure, Iterator[tuple[Any, np.ndarray]]]:
        """A figure, and each of its axes with the rows that belong in it."""
        assert self.x is not None
        levels = np.unique(self._rows[self._panel]).tolist() if self._panel else [None]
        size = (6.4, 4.8) if len(levels) == 1 else (4.4, 3.6)
        figure, axes = panels(len(levels), columns=2 if len(levels) == 4 else 3, size=size)
        masks = []
        for panel, level in zip(axes, levels, strict=True):
            panel.set(xlabel=plain(self.x), ylabel=plain(self.y))
            for name, axis in ((self.x, "x"), (self.y, "y")) if self.y else ():
                # A cell reaches halfway to the next, and so past the last value that there is.
                if len(seen := np.unique(self._rows[name])) > 1:
                    ticks = {f"{axis}ticks": seen} if len(seen) <= _MOST_PANELS else {}
                    panel.set(**ticks, **{f"{axis}lim": (seen[0], seen[-1])})
            if self._panel:
                panel.set_title(plain(f"{self._panel} = {level:.4g}"), fontsize="medium")
            everything = np.ones(len(self._rows[self.x]), bool)
            masks.append(self._rows[self._panel] == level if self._panel else everything)
        return figure, zip(axes, masks, strict=True)

    def _means(self, values: np.ndarray, rows: np.ndarray) -> tuple[Any, Any, np.ndarray]:
        """The centres of the bins, and the mean of the finite `values` ``(..., rows)`` in each."""
        assert self.x is not None
        count = int(rows.sum())
        in_bin = _ROWS_IN_AVERAGED_BIN if self._averaged else _ROWS_IN_BIN
        # With one parameter there is no scatter to average away.
        bins = int(np.clip((count / in_bin) ** 0.5, 8, 60)) if self.y else _MOST_LEVELS
        x = _Axis.of(self._rows[self.x][rows], bins)
        y = _Axis.of(self._rows[self.y][rows] if self.y else np.zeros(count), bins)
        cell, shape = y.bin_of_row * len(x.centres) + x.bin_of_row, (len(y.centres), len(x.centres))
        means = []
        for layer in np.atleast_2d(values)[:, rows]:
            finite = np.isfinite(layer)
            sums, counts = (
                np.bincount(cell[finite], w, np.prod(shape)) for w in (layer[finite], None)
            )
            means.append(np.where(counts > 0, sums / np.maximum(counts, 1), np.nan).reshape(shape))
        return x.centres, y.centres, np.array(means)

    def response(self) -> Figure:
        """The output as a curve over one parameter, or a map over two."""
        values, text = self._rows[self._column], label(self._column)
        figure, parts = self._panels()
        found = [(panel, *self._means(values, rows)) for panel, rows in parts]
        stable = self._column in STABLE_AT_ONE
        if self.y is None:
            panel, x, _, means = found[0]
            panel.plot(x, means[0, 0], marker="o" if len(x) < 30 else None)
            panel.set_ylabel(text)
            if stable:
                panel.axhline(1, color="black", linewidth=1, label="stable")
                panel.legend(frameon=False)
            return figure
        every = np.concatenate([means[np.isfinite(means)] for *_, means in found])
        low, high = (every.min(), every.max()) if every.size else (0, 1)
        crosses = stable and low < 1 < high
        # One scale on both sides, so that equal depths of colour are equally far from 1.
        norm = CenteredNorm(1, max(1 - low, high - 1)) if crosses else Normalize(low, high)
        for panel, x, y, (means,) in found:
            image = panel.pcolormesh(
                x, y, means, norm=norm, cmap=DIVERGING if crosses else SEQUENTIAL
            )
            if (
                min(means.shape) > 2
                and np.isfinite(means).any()
                and np.ptp(means[np.isfinite(means)])
            ):
                lines = panel.contour(x, y, means, 6, colors="0.25", linewidths=0.5)
                for number in panel.clabel(lines, fontsize="x-small"):
                    number.set_path_effects([withStroke(linewidth=2, foreground="white")])
            if crosses and min(means.shape) > 1 and (means < 1).any() and (means > 1).any():
                panel.contour(x, y, means, [1], colors="black", linewidths=2)
        bar = figure.colorbar(image, ax=[panel for panel, *_ in found], label=text)
        if crosses:
            bar.ax.set_ylim(low, high)
            line = Line2D([], [], color="black", linewidth=2, label="line of stability")
            figure.legend(handles=[line], loc="outside lower left", frameon=False)
        if self._averaged:
            figure.suptitle("Mean over the other parameters", fontsize="medium")
        return figure

    def most_elastic(self, chosen: Sequence[str]) -> Figure:
        """In each bin, the parameter or transition that most often has the largest elasticity."""
        ahead = leaders(np.array([self._rows[name] for name in chosen]))
        # Those that lead in exactly the same rows are tied, as transitions on one loop are.
        tied: dict[bytes, list[int]] = {}
        for i in np.argsort(-ahead.sum(axis=1), kind="stable").tolist():
            if ahead[i].any():
                tied.setdefault(ahead[i].tobytes(), []).append(i)
        sets = list(tied.values())
        figure, parts = self._panels()
        palette, seen = [*COLOURS[:-1], "#CCCCCC"], set[int]()
        for panel, rows in parts if sets else ():
            x, y, shares = self._means(ahead[[found[0] for found in sets]].astype(float), rows)
            winner = np.minimum(np.nan_to_num(shares).argmax(axis=0), len(palette) - 1)
            winner = np.ma.masked_where(~(shares > 0).any(axis=0), winner)
            seen.update(winner.compressed().tolist())
            colours = ListedColormap(palette)
            panel.pcolormesh(x, y, winner, cmap=colours, vmin=-0.5, vmax=len(palette) - 0.5)
        names = [_joined([chosen[i].partition(".")[2] for i in found]) for found in sets]
        names[len(palette) - 1 :] = ["others"]
        handles = [Patch(color=palette[i], label=plain(names[i])) for i in sorted(seen)]
        figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
        how = ", most often" if self._averaged else ""
        figure.suptitle(f"What the growth rate is most elastic to{how}", fontsize="medium")
        return figure


def _joined(names: Sequence[str]) -> str:
    return " = ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1} more, tied"
