"""The result of a sweep: its columns, and what they say."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdemog.core.errors import InputError, listed, one_of, whole_number
from jaxdemog.engine.codes import STATUS_BITS, Batch
from jaxdemog.engine.memory import require_room
from jaxdemog.engine.parts import DamagedError
from jaxdemog.engine.statistics import describe
from jaxdemog.engine.store import Store
from jaxdemog.engine.summary import RANKED, Summary, members
from jaxdemog.engine.tally import summary_of
from jaxdemog.engine.workers import cores, in_order
from jaxdemog.matrix.status import TEXTS, Status
from jaxdemog.models.model import ONE_MATRIX
from jaxdemog.outputs.row_function import REMEDIES
from jaxdemog.outputs.steps import describe_steps
from jaxdemog.report.result import Result
from jaxdemog.report.tables import format_cell, percent, share_error, with_errors

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_DESIGNS = {
    "sobol": "Sobol sample",
    "lhs": "Latin hypercube",
    "random": "random sample",
    "grid": "grid",
    "rows": "given rows",
}
_SHOWN = ["mean", "sd", "min", "2.5%", "median", "97.5%", "max"]
_FEW_ROWS = 24


class SweepResult(Result):
    """One row for each combination. ``result["growth_rate"]`` is a column, as a NumPy array."""

    def __init__(
        self, about: Mapping[str, Any], rows: Batch | Store | None, summary: Summary | None = None
    ) -> None:
        self._about, self._rows = about, rows if about["keep_rows"] else None
        self._names: list[str] = about["columns"]
        self._curves: dict[str, Callable[[], Figure]] = {}  # these need the model itself
        if summary is not None:
            self._summary = summary

    @property
    def columns(self) -> list[str]:
        """The varying parameters, the outputs, and "status"."""
        return [*self._names, "status"]

    @property
    def failed(self) -> int:
        """The number of rows whose status is not "ok"."""
        return len(self) - int(self._summary.statuses[0])

    @property
    def share_declining(self) -> float:
        """Of the rows with a growth rate (or R0), the share in which it is below 1."""
        declining, known = self._summary.declining.tolist()
        return declining / known if known else math.nan

    def __len__(self) -> int:
        return int(self._about["rows"])

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __getitem__(self, column: str) -> np.ndarray:
        if one_of("column", column, self.columns) == "status":
            return np.array(TEXTS, object)[self._read([]).codes & STATUS_BITS]
        return self._read([column]).values[0]

    def to_pandas(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """All rows as a DataFrame, with every column or those named."""
        import pandas as pd

        asked = (
            [columns] if isinstance(columns, str) else self.columns if columns is None else columns
        )
        names = [name for name in asked if one_of("column", name, self.columns) != "status"]
        values, codes = self._read(names)
        table = pd.DataFrame(values.T, columns=names, copy=True)
        status = pd.Categorical.from_codes(codes & STATUS_BITS, TEXTS)
        return table.assign(status=status.remove_unused_categories())[list(asked)]

    def summary(self, quantiles: Sequence[float] = (0.025, 0.5, 0.975)) -> pd.DataFrame:
        """Each column's mean, sd, range and quantiles, over the rows in which it is defined.

        Quantiles of rows in memory are exact. Others come from a histogram, and are wrong by at
        most ``quantile_error``.
        """
        import pandas as pd

        described = self._describe(quantiles)
        return pd.DataFrame(list(described.values()), pd.Index(list(described), name="column"))

    def histogram(self, column: str, bins: int = 50) -> pd.DataFrame:
        """Counts of a column's finite values in equal bins, for any number of rows.

        They come from the summary's much finer bins. Each is wrong by at most ``count_error``.
        """
        import pandas as pd

        from jaxdemog.engine.statistics import rebinned

        i = self._names.index(one_of("column", column, self._names))
        bins = whole_number("bins", bins, 1, 10_000)
        return pd.DataFrame(rebinned(self._summary.moments[i], self._summary.histograms[i], bins))

    def plot(
        self,
        name: str | None = None,
        *,
        x: str | None = None,
        y: str | None = None,
        column: str | None = None,
    ) -> Figure:
        """Draw "distribution", "map", "elasticity", "most elastic" or "most elastic transition".

        `x` and `y` choose the parameters on a map's axes, and `column` the output that is shown.
        """
        figures = self._figures(x, y, column)
        name = name or ("map" if x or y else next(iter(figures)))
        return figures[one_of("figure", name, figures)]()

    @cached_property
    def _summary(self) -> Summary:
        batch, size = self._rows, self._about["part_rows"]
        assert isinstance(batch, Batch)

        def of_part(start: int) -> Summary:
            part = batch.part(slice(start, start + size))
            return summary_of(part, start, self._about)

        parts = in_order(of_part, range(0, len(self), size), cores())
        summary = next(parts)
        for following in parts:
            summary.add(following)
        return summary

    def _read(self, names: Sequence[str]) -> Batch:
        rows = self._rows
        if rows is None:
            raise InputError("this sweep kept no rows. Use .summary() and .histogram().")
        if isinstance(rows, Batch):
            positions = [self._names.index(name) for name in names]
            if len(positions) != 1:
                return Batch(rows.values[positions], rows.codes)
            view = rows.values[positions[0]][None]
            view.flags.writeable = False  # or changing it would change the summary
            return Batch(view, rows.codes)
        remedy = f"Read fewer columns, or the Parquet files in {rows.folder} one at a time."
        require_room(len(self), len(names), self._about["precision"], remedy)
        batch = Batch.empty(len(names), len(self), self._about["precision"])
        try:
            for part in range(len(rows)):
                span = rows.span(part)
                values, codes = batch.part(slice(span.start, span.stop))
                values[:], codes[:] = rows.load(part, names)
        except DamagedError as error:
            raise InputError(f"{error}. Run the same sweep with --resume to redo it.") from None
        return batch

    def _describe(self, quantiles: Sequence[float]) -> dict[str, dict[str, float]]:
        if not all(isinstance(q, float | int | np.floating) and 0 <= q <= 1 for q in quantiles):
            raise InputError(f"quantiles are numbers from 0 to 1, not {quantiles!r:.60}.")
        summary, rows = self._summary, self._rows

        def of_column(i: int) -> dict[str, float]:
            values = rows.values[i] if isinstance(rows, Batch) else None
            return describe(summary.moments[i], summary.histograms[i], quantiles, values)

        described = in_order(of_column, range(len(self._names)), cores())
        return dict(zip(self._names, described, strict=True))

    @cached_property
    def _usual(self) -> dict[str, dict[str, float]]:
        return self._describe((0.025, 0.5, 0.975))

    @cached_property
    def _preview(self) -> dict[str, np.ndarray]:
        return dict(zip(self._names, np.concatenate(self._summary.preview, axis=1), strict=True))

    @cached_property
    def _per_unit(self) -> dict[str, dict[str, float]]:
        """The % change in growth rate for one unit more of each parameter that spans zero.

        Its elasticity changes sign with the parameter, so the mean of that says nothing.
        """
        found = {}
        for column in (self._names[i] for i in members(self._about, "elasticity")):
            name = column.partition(".")[2]
            if (
                name in self._about["varying"]
                and (row := self._usual[name])["min"] < 0 < row["max"]
            ):
                with np.errstate(all="ignore"):
                    slopes = 100 * self._preview[column] / self._preview[name]
                if (slopes := slopes[np.isfinite(slopes)].astype(float)).size:
                    low, high = np.quantile(slopes, [0.025, 0.975]).tolist()
                    found[name] = {"mean": float(slopes.mean()), "2.5%": low, "97.5%": high}
        return found

    def _ranking(self, family: str) -> list[tuple[str, dict[str, float]]]:
        """Parameters or transitions, the most elastic first."""
        ranked = []
        for i in members(self._about, family):
            if family == "elasticity" and self._names[i].partition(".")[2] in self._per_unit:
                continue
            row = self._usual[self._names[i]]
            share = self._summary.leading[i] / row["defined"] if row["defined"] else math.nan
            shown = {key: row[key] for key in ("mean", "2.5%", "97.5%")}
            ranked.append((self._names[i].partition(".")[2], {**shown, "most elastic in": share}))
        return sorted(ranked, key=lambda item: -np.nan_to_num(abs(item[1]["mean"])))

    def _statuses(self) -> dict[str, int]:
        return {t: n for t, n in zip(TEXTS, self._summary.statuses.tolist(), strict=False) if n}

    def _title(self) -> str:
        design = self._about["design"]
        how = _DESIGNS[design["kind"]] + (f", seed {design['seed']}" if "seed" in design else "")
        return f"{self._about['model']['name']}: {len(self):,} combinations ({how})"

    @property
    def _is_sample(self) -> bool:
        return self._about["design"]["kind"] not in ("grid", "rows")

    @property
    def _is_few(self) -> bool:
        return len(self) <= _FEW_ROWS and self._rows is not None

    @cached_property
    def _plain(self) -> list[str]:
        """The outputs that are not ranked as elasticities."""
        in_ranks = {self._names[i] for family in RANKED for i in members(self._about, family)}
        return [n for n in self._names[len(self._about["varying"]) :] if n not in in_ranks]

    def _error(self, column: str) -> float:
        """That of a column's mean, had the rows been independent draws. Listed values have none."""
        row = self._usual[column]
        return row["sd"] / row["defined"] ** 0.5 if self._is_sample and row["defined"] else math.nan

    def _percent(self, share: float) -> str:
        return percent(share, share_error(share, len(self)) if self._is_sample else 0)

    def _finding(self) -> str:
        searched = [name for name in self._plain if f"curve of {name}" in self._curves]
        if not (searched or (math.isnan(self.share_declining) and self._plain)):
            return ""
        name = (searched or self._plain)[0]
        median, low, high = (
            format_cell(self._usual[name][key], self._error(name))
            for key in ("median", "2.5%", "97.5%")
        )
        sentence = f"The median {name} is {median}, and the middle 95 % are from {low} to {high}."
        return sentence if self._usual[name]["defined"] else f"No row has a {name}."

    def _notes(self) -> list[str]:
        notes = []
        if not math.isnan(self.share_declining):
            known = int(self._summary.declining[1])
            which = "them" if known == len(self) else f"the {known:,} with an answer"
            in_time = any(note.startswith(ONE_MATRIX) for note in self._about.get("notes", ()))
            subject = "By its matrix alone, the population" if in_time else "The population"
            notes.append(f"{subject} declines in {self._percent(self.share_declining)} of {which}.")
            if not self._is_sample and 0 < self.share_declining < 1:
                notes.append("That is a share of the values listed, and not a chance.")
        if held := self._about.get("held"):
            notes.append(f"Uncertain, but held at their central values here: {listed(held)}.")
        if self.failed:
            causes = ", ".join(f"{t} {n:,}" for t, n in self._statuses().items() if t != "ok")
            notes.append(
                f"{self.failed:,} rows failed ({causes}). What they leave undefined is left out."
            )
        usual = self._usual
        if Status.NO_SOLUTION.text in self._statuses():
            cut = [name for name in self._plain if usual[name]["defined"] < len(self)]
            notes.append(f"That can bias {listed(cut)}. {REMEDIES[Status.NO_SOLUTION]}")
        flat = [
            name
            for name in self._about["varying"]
            if (row := usual.get(f"elasticity.{name}")) and row["min"] == row["max"] == 0
        ]
        if flat:
            notes.append(f"Small changes in {', '.join(flat)} have no effect here.")
        notes += [*self._about.get("notes", ()), *describe_steps(self._about.get("steps", {}))]
        if "steps" not in self._about and members(self._about, "elasticity"):
            notes.append(
                "An earlier release computed these elasticities. For a parameter that acts in "
                "steps, such as an age, they leave the steps out: run the sweep again."
            )
        notes += [
            f"{name} spans zero, so its mean elasticity misleads. Its effect is given per unit."
            for name in self._per_unit
        ]
        if self._is_few:
            return notes
        rough = [row for row in usual.values() if row["quantile_error"] and row["max"] > row["min"]]
        if rough:
            error = max(row["quantile_error"] / (row["max"] - row["min"]) for row in rough)
            notes.append(
                f"Quantiles come from histograms, right to {100 * error:.1g} % of each range."
            )
        timing = self._about.get("timing")
        if timing and timing["rows"]:
            notes.append(
                f"{timing['rows'] / timing['seconds']:,.0f} rows per second on {timing['device']}, "
                f"in {self._about['precision']}, after {timing['compile_seconds']:.1f} s compiling."
            )
        return notes

    def _tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        def table(rows: Mapping[str, Mapping[str, float]], label: str) -> pd.DataFrame:
            return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=label))

        tables = {}
        if self._is_few:
            shown = [*self._about["varying"], *self._plain, *(["status"] if self.failed else [])]
            tables["Rows"] = self.to_pandas(shown)
        if self._plain:
            errors = dict.fromkeys(_SHOWN, tuple(map(self._error, self._plain)))
            found = table({name: self._usual[name] for name in self._plain}, "output")[_SHOWN]
            tables["Outputs"] = with_errors(found, errors)
        for family, label in zip(RANKED, ("parameter", "transition"), strict=True):
            if ranked := self._ranking(family):
                found = table(dict(ranked), label)
                found["most elastic in"] = found["most elastic in"].map(self._percent)
                column = {self._names[i].partition(".")[2]: i for i in members(self._about, family)}
                errors = dict.fromkeys(
                    _SHOWN, tuple(self._error(self._names[column[n]]) for n, _ in ranked)
                )
                caption = f"{label.title()}s by elasticity (% change in growth rate for 1 % more)"
                tables[caption] = with_errors(found, errors)
        if self._per_unit:
            caption = "Parameters that span zero (% change in growth rate for one unit more)"
            tables[caption] = table(self._per_unit, "parameter")
        return tables

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"Summary": self.summary()}

    def _json(self) -> dict[str, Any]:
        timing = self._about.get("timing") or {"rows": 0}
        return {
            "model": self._about["model"]["name"],
            "rows": len(self),
            "failed": self.failed,
            "statuses": self._statuses(),
            "share_declining": self.share_declining,
            "summary": self._usual,
            "steps": self._about.get("steps", {}),
            "per_unit": self._per_unit,
            "notes": self._notes(),
            "device": timing.get("device"),
            "rows_per_second": timing["rows"] / timing["seconds"] if timing["rows"] else None,
        }

    def _leading_figure(self) -> str | None:
        """How often a listed value occurs means nothing, so its map says more."""
        return next(iter(self._curves), None) if self._is_sample else "map"

    def _figures(
        self, x: str | None = None, y: str | None = None, column: str | None = None
    ) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.analysis.sweep import figures as sweeps
        from jaxdemog.analysis.sweep import maps

        varying = self._about["varying"]
        outputs = self._names[len(varying) :]
        main = "growth_rate" if "growth_rate" in outputs else outputs[0]
        column = one_of("column", column or main, self._names)
        figures: dict[str, Callable[[], Figure]] = {
            "distribution": lambda: sweeps.distribution(self.histogram(column, 60), column)
        }
        view = maps.View(self._preview, varying, column, x, y)
        if view.x is not None:
            figures["map"] = view.response
        for family, name in zip(RANKED, ("most elastic", "most elastic transition"), strict=True):
            if ranked := self._ranking(family):
                figures.setdefault("elasticity", functools.partial(sweeps.elasticities, ranked))
                if view.y is not None:
                    chosen = [self._names[i] for i in members(self._about, family)]
                    figures[name] = functools.partial(view.most_elastic, chosen)
        return figures | self._curves
