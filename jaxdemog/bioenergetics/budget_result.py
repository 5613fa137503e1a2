"""The result of `energy_budget`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.bioenergetics.batch import JOULES, OK, FishBatch
from jaxdemog.core.errors import InputError, one_of
from jaxdemog.report.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BAD_INPUT = "bad input"
MOST_DAILY_ROWS = 20_000_000
_MOST_SAVED_ROWS = 500_000
_MOST_DRAWN = 8
_HEADINGS = {
    "initial_weight": "initial weight (g)",
    "final_weight": "final weight (g)",
    "consumption": "consumption (g)",
    "first_day": "first day",
    "last_day": "last day",
    "final_number": "final number",
    "population_consumption": "population's consumption (g)",
}


@dataclasses.dataclass(frozen=True, repr=False)
class EnergyBudget(Result):
    """A row for each fish: ``result["p"]`` is a column, and `to_pandas` has them all.

    Weights and consumption are in grams, and the columns that end in ``_j`` are in joules. Under a
    given ration, p is the mean of its daily values. `status` is "ok", or `message` explains it.
    """

    _outcome: pd.DataFrame
    _batches: list[FishBatch]
    _about: list[str]

    def __len__(self) -> int:
        return len(self._outcome)

    def __getitem__(self, column: str) -> np.ndarray:
        return np.array(self._outcome[one_of("column", column, self._outcome.columns)])

    def to_pandas(self) -> pd.DataFrame:
        """The status, weights, consumption and energy budget of each fish."""
        return self._outcome.copy()

    def daily(self) -> pd.DataFrame:
        """A row for each day of each fish. Weight and number are those at the end of the day."""
        if self._daily_rows > MOST_DAILY_ROWS:
            raise InputError(
                f"the daily table would have {self._daily_rows:,} rows, and the limit is "
                f"{MOST_DAILY_ROWS:,}. Run fewer fish at a time."
            )
        return self._daily_of(self._batches).reset_index(drop=True)

    def _daily_of(self, batches: list[FishBatch]) -> pd.DataFrame:
        days = pd.concat([batch.daily() for batch in batches]).sort_index(kind="stable")
        days.insert(0, "fish", self["fish"][days.index])
        return days

    @property
    def _daily_rows(self) -> int:
        return int((self._outcome["last_day"] - self._outcome["first_day"] + 1).sum())

    @property
    def _species(self) -> list[str]:
        return list(dict.fromkeys(batch.species.name for batch in self._batches))

    def _title(self) -> str:
        names = self._species
        what = names[0] if len(names) == 1 else f"{len(names)} species"
        return f"Energy budget: {what}" + (f", {len(self):,} fish" if len(self) > 1 else "")

    def _finding(self) -> str:
        done = self._outcome[self._outcome["status"] == OK]
        if done.empty:
            return ""
        eaten, first, last = done[["consumption", "initial_weight", "final_weight"]].mean()
        who = "The fish" if len(self) == 1 else f"On average, each of {len(done):,} fish"
        return f"{who} ate {eaten:,.5g} g, and went from {first:,.5g} g to {last:,.5g} g."

    def _notes(self) -> Sequence[str]:
        counts = self._outcome["status"].value_counts()
        tally = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        notes = [f"Status: {tally}."] if len(self) > 1 else []
        notes.append("p is the proportion of maximum consumption that is eaten.")
        if self._daily_rows > _MOST_SAVED_ROWS:
            notes.append(f"Daily values are saved only for up to {_MOST_SAVED_ROWS:,} fish-days.")
        return notes + self._about

    def _energy(self) -> pd.DataFrame:
        """Where the energy eaten went, in kJ."""
        energy = self._outcome[[f"{name}_j" for name in JOULES]].set_axis(list(JOULES), axis=1)
        growth = energy["consumed"] - energy.drop(columns="consumed").sum(axis=1)
        # A fit to an unchanged weight leaves a trace of its tolerance, which would print as growth.
        return energy.assign(growth=growth.mask(abs(growth) < 1e-9 * energy["consumed"], 0)) / 1000

    def _tables(self) -> dict[str, pd.DataFrame]:
        outcome, index = self._outcome, pd.Index(self["fish"], name="fish")
        shown = [name for name in ("species", "status", "p", *_HEADINGS) if name in outcome]
        tables = {
            "Growth": outcome[shown].rename(columns=_HEADINGS),
            "Energy (kJ)": self._energy(),
        }
        prey = outcome.filter(like="consumption.")
        if prey.shape[1] > 1:
            tables["Prey eaten (g)"] = prey.rename(columns=lambda name: name.partition(".")[2])
        tables = {caption: table.set_axis(index) for caption, table in tables.items()}
        if (failed := self["status"] != OK).any():
            tables["Messages"] = outcome[["message"]].set_axis(index)[failed]
        return tables

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"daily": self.daily()} if self._daily_rows <= _MOST_SAVED_ROWS else {}

    def _json(self) -> Mapping[str, Any]:
        return {
            "species": self._species,
            "fish": self._outcome.to_dict("records"),
            "notes": self._about,
        }

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.bioenergetics import figures as draw

        rows = np.flatnonzero(self["status"] != BAD_INPUT)[:_MOST_DRAWN]
        which = f" (the first {len(rows)} of {len(self):,} fish)" if len(self) > _MOST_DRAWN else ""

        def growth() -> Figure:
            batches = [
                batch.only(rows) for batch in self._batches if np.isin(batch.rows, rows).any()
            ]
            return draw.daily_growth(self._daily_of(batches), which)

        energy = self._energy().set_axis(self["fish"]).iloc[rows]
        figures: dict[str, Callable[[], Figure]] = {"growth": growth}
        figures["budget"] = functools.partial(draw.budget, energy, which)
        if len(self) > _MOST_DRAWN:
            figures["feeding"] = functools.partial(draw.feeding, self._outcome)
        return figures
