"""What `compare` returns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.report.result import Result
from jaxdemog.report.tables import BANDS, percent, share_error, with_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SPREAD, _CHANGE = ("mean", "2.5%", "97.5%"), ("change", "from", "to")


@dataclasses.dataclass(frozen=True)
class Information:
    """The expected gain in the first output from knowing parameters before choosing."""

    perfect: float
    perfect_se: float
    parameters: dict[str, float]
    parameters_se: dict[str, float]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Scenarios side by side.

    Attributes:
        scenarios: for each name, its `share_declining` and `chance_best`, and by column its
            `summary` and its paired `difference` from the baseline.
        samples: how many draws the scenarios share.
        best: the scenario with the highest mean of the first output, or the lowest if `minimize`.
        value_of_information: its `perfect` value, and that of each of the `parameters`.
    """

    name: str
    samples: int
    output: str
    minimize: bool
    best: str | None
    scenarios: dict[str, dict[str, Any]]
    value_of_information: Information
    _remarks: list[str]

    @classmethod
    def of(
        cls,
        name: str,
        tables: Mapping[str, Mapping[str, np.ndarray]],
        rates: Sequence[np.ndarray],
        gains: np.ndarray,
        minimize: bool,
        information: Information,
        notes: list[str],
    ) -> Comparison:
        """From each scenario's columns, growth rates and `gains`, all on the same draws."""
        baseline, scenarios = next(iter(tables.values())), {}
        leads = np.isclose(gains, gains.max(axis=0), rtol=1e-12, atol=0)
        for (label, table), rate, share in zip(
            tables.items(), rates, leads / leads.sum(axis=0), strict=True
        ):
            with np.errstate(invalid="ignore"):
                scenarios[label] = {
                    "share_declining": _mean(rate[~np.isnan(rate)] < 1 - 1e-15),
                    "chance_best": _mean(share),
                    "summary": {key: _described(x) for key, x in table.items()},
                    "difference": {key: _described(x - baseline[key]) for key, x in table.items()},
                }
        best = list(tables)[gains.mean(axis=1).argmax()] if gains.size else None
        return cls(
            name, len(rates[0]), next(iter(baseline)), minimize, best, scenarios, information, notes
        )

    def to_pandas(self) -> pd.DataFrame:
        """A row for each scenario and output."""
        return pd.DataFrame(
            {"scenario": name, "output": column, **summary}
            | {f"difference {key}": found["difference"][column][key] for key in _SPREAD}
            for name, found in self.scenarios.items()
            for column, summary in found["summary"].items()
        )

    def _title(self) -> str:
        return f"{self.name}: {len(self.scenarios)} scenarios on the same {self.samples:,} draws"

    def _percent(self, share: float) -> str:
        return percent(share, share_error(share, self.samples))

    def _notes(self) -> Sequence[str]:
        if self.best is None:
            return self._remarks
        worth, chance = self.value_of_information, self.scenarios[self.best]["chance_best"]
        notes = [
            f"{self.best} has the {'lowest' if self.minimize else 'highest'} mean {self.output}, "
            f"and is best in {self._percent(chance)} of the draws."
        ]
        declining = {name: found["share_declining"] for name, found in self.scenarios.items()}
        worst, *others = sorted(declining, key=lambda name: -np.nan_to_num(declining[name]))
        if others and declining[worst] > declining[others[0]]:
            share = self._percent(declining[worst])
            notes.append(f"{worst} declines most often: in {share} of the draws.")
        if not worth.perfect > 0:
            return [
                *notes,
                "Nothing that could be learnt would change that choice.",
                *self._remarks,
            ]
        notes.append(
            f"Knowing every parameter before choosing would be expected to gain "
            f"{worth.perfect:.2g} in {self.output}."
        )
        first = max(worth.parameters, key=worth.parameters.__getitem__, default=None)
        if first is not None and worth.parameters[first] > 2 * worth.parameters_se[first]:
            notes.append(
                f"Knowing {first} alone would gain the most: {worth.parameters[first]:.2g}."
            )
        elif first is not None:
            notes.append("No one parameter alone is seen to change the choice.")
        return [*notes, *self._remarks]

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables, worth = {}, self.value_of_information
        for column, part in self.to_pandas().set_index("scenario").groupby("output", sort=False):
            shown = part[[*_SPREAD, *(f"difference {key}" for key in _SPREAD)]]
            shown = shown.set_axis([*_SPREAD, *_CHANGE], axis=1)
            errors = dict[str, Any]()
            for kind, headings in (("summary", _SPREAD), ("difference", _CHANGE)):
                spreads = np.array([found[kind][column]["sd"] for found in self.scenarios.values()])
                errors |= dict.fromkeys(headings, spreads / self.samples**0.5)
            if column == self.output:
                for key, heading in (
                    ("share_declining", "declines in"),
                    ("chance_best", "best in"),
                ):
                    shown[heading] = [
                        self._percent(found[key]) for found in self.scenarios.values()
                    ]
            tables[f"{column} (with the middle 95 %, and the paired change from the baseline)"] = (
                with_errors(shown, errors)
            )
        if worth.perfect > 0:
            rows = {name: (x, worth.parameters_se[name]) for name, x in worth.parameters.items()}
            rows = {
                "all": (worth.perfect, worth.perfect_se),
                **dict(sorted(rows.items(), key=lambda item: -item[1][0])),
            }
            table = pd.DataFrame(rows.values(), pd.Index(rows, name="knowing"), ["gain", "se"])
            tables["Value of information"] = with_errors(table, {"gain": table["se"]})
        return tables

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"All outputs": self.to_pandas()}

    def _json(self) -> Mapping[str, Any]:
        document = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return document | {"notes": self._notes()}

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.analysis.decisions import figures

        return {"scenarios": lambda: figures.scenarios(self.scenarios)}


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else math.nan


def _described(values: np.ndarray) -> dict[str, float]:
    """As a sweep's summary. A mean over some infinite values is infinite."""
    values, levels = values[~np.isnan(values)], (0, *BANDS.values(), 1)
    method: Any = "linear" if np.isfinite(values).all() else "nearest"
    found = np.quantile(values, levels, method=method) if values.size else np.full(7, np.nan)
    spread = dict(zip(("min", *BANDS, "max"), found.tolist(), strict=True))
    sd = float(values.std(ddof=1)) if values.size > 1 else math.nan
    return {"mean": _mean(values), "sd": sd, **spread, "defined": values.size}
