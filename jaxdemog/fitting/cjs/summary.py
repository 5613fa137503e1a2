"""What `read_histories` returns: the data, and what they show before any model is fitted."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError
from jaxdemog.core.names import find_name
from jaxdemog.fitting.cjs import goodness
from jaxdemog.fitting.cjs.dataset import Dataset
from jaxdemog.io.labels import SEXES
from jaxdemog.report.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Histories(Result):
    """Who was seen when."""

    _data: Dataset

    @property
    def occasions(self) -> tuple[str, ...]:
        """The occasions' labels."""
        return self._data.occasions

    @property
    def intervals(self) -> np.ndarray:
        """The time between each occasion and the next."""
        return self._data.intervals.copy()

    @property
    def groups(self) -> tuple[str, ...]:
        """The traits that divide the animals into groups."""
        return self._data.groups

    @property
    def n_animals(self) -> int:
        return self._data.n_animals

    @property
    def n_releases(self) -> int:
        """Releases before the last occasion: MARK's effective sample size."""
        return self._data.n_releases

    def to_pandas(self) -> pd.DataFrame:
        """One row a history, in RMark's form: `ch`, `freq` and the traits."""
        symbols = np.where(self._data.surveyed, np.where(self._data.seen, "1", "0"), ".")
        columns = {"ch": ["".join(row) for row in symbols.tolist()], "freq": self._data.count}
        for name, trait in self._data.traits.items():
            is_label = trait.numbers is None or name in self.groups
            columns.setdefault(name, self._data.factor(name).labels if is_label else trait.numbers)
        return pd.DataFrame(columns)

    def m_array(self, by_group: bool = False) -> pd.DataFrame:
        """Of the animals released on each occasion, how many were next seen on each later one."""
        if not by_group:
            return goodness.m_array(self._data.seen, self._data.count, self.occasions)
        parts = {
            label: goodness.m_array(self._data.seen[rows], self._data.count[rows], self.occasions)
            for label, rows in self._data.members()
        }
        return pd.concat(parts, names=["group"])

    def goodness_of_fit(self, by_occasion: bool = False) -> pd.DataFrame:
        """Tests 2 and 3 of phi(t)p(t) in each group, as in R2ucare.

        A positive `signed` statistic for 3.SR points to transients. For 2.CT a negative one points
        to trap-happiness, and a positive one to trap-shyness.
        """
        if not self._data.tests:
            raise InputError(
                "tests 2 and 3 do not allow for an occasion on which only some animals of a group "
                "have a dot."
            )
        if by_occasion:
            parts = {label: x.set_index(["test", "occasion"]) for label, x in self._data.tests}
        else:
            parts = {label: goodness.totals(x).set_index("test") for label, x in self._data.tests}
            if len(parts) > 1:
                together = goodness.totals(pd.concat([x for _, x in self._data.tests]))
                parts["all groups"] = together.set_index("test").tail(1)
        return pd.concat(parts, names=["group"])

    def sex_ratio(self) -> dict[str, float]:
        """Animals of each sex, and the chi-square test of equal numbers (1 degree of freedom)."""
        ratio = self._sex_ratio()
        if not ratio:
            raise InputError(
                "the sex ratio needs a column named sex, or groups, with the labels female and "
                "male (or f and m)."
            )
        return ratio

    def _sex_ratio(self) -> dict[str, float]:
        for name in filter(None, (find_name("sex", self._data.traits), *self.groups)):
            sex = self._data.factor(name)
            labels = np.array([level.casefold() for level in sex.levels])
            females, males = (
                int(np.abs(self._data.count) @ np.isin(labels, words)[sex.codes])
                for words in SEXES.values()
            )
            if females + males:
                statistic = (females - males) ** 2 / (females + males)
                return {
                    "females": females,
                    "males": males,
                    "unknown": self.n_animals - females - males,
                    "females_per_male": females / males if males else np.inf,
                    "chi_square": statistic,
                    "p_value": goodness.chi_square_tail(statistic, 1),
                }
        return {}

    def _title(self) -> str:
        return (
            f"{self._data.source}: {self.n_animals:,} animals on {len(self.occasions)} occasions "
            f"({self.occasions[0]} to {self.occasions[-1]})"
        )

    def _notes(self) -> Sequence[str]:
        sex = self._data.traits.get(find_name("sex", self._data.traits))
        merged = [self._data.traits[name].merged for name in self.groups + self._data.consulted]
        of_sex = [sex.merged, sex.doubt] if sex else []
        notes = [*self._data.notes, *merged, *of_sex, self._data.doubt_of_counts]
        return list(dict.fromkeys(filter(None, notes)))

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        if self._data.tests:
            tables["Goodness of fit (tests 2 and 3 of phi(t)p(t))"] = self.goodness_of_fit()
        tables["m-array (releases, by the occasion when next seen)"] = self.m_array()
        if (ratio := self._sex_ratio()) and ratio["females"] and ratio["males"]:
            tables["Sex ratio (tested against 1:1)"] = pd.DataFrame([ratio])
        return tables

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"histories": self.to_pandas()}
        if self._data.tests:
            tables["goodness of fit by occasion"] = self.goodness_of_fit(by_occasion=True)
        if self.groups:
            tables["m-array by group"] = self.m_array(by_group=True)
        return tables

    def _json(self) -> dict[str, Any]:
        releases = self.m_array()
        tests = self.goodness_of_fit().reset_index() if self._data.tests else pd.DataFrame()
        return {
            "n_animals": self.n_animals,
            "n_releases": self.n_releases,
            "occasions": self.occasions,
            "intervals": self.intervals,
            "groups": self._data.crossed_groups.levels if self.groups else [],
            "m_array": {
                "released": releases.iloc[:, 0],
                "next_seen": releases.iloc[:, 1:-1].to_numpy(),
                "never": releases.iloc[:, -1],
            },
            "goodness_of_fit": tests.to_dict("records"),
            "sex_ratio": self._sex_ratio() or None,
            "notes": self._notes(),
        }

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.fitting.cjs.figures import animals_seen

        sizes = np.abs(self._data.count)
        new = np.bincount(self._data.first, sizes, len(self.occasions))
        return {
            "sightings": lambda: animals_seen(self.occasions, new, sizes @ self._data.seen - new)
        }
