"""What each name in a formula means for one animal in one interval."""

import dataclasses
import enum
import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError, suggest, warn
from jaxdemog.core.names import find_name
from jaxdemog.fitting.cjs.dataset import Dataset
from jaxdemog.fitting.cjs.formula import Atom
from jaxdemog.io.encounters import Factor

# The parameters, and how far past its interval's start lies the occasion that labels each.
PARAMETERS = {"phi": 0, "p": 1}


class Kind(enum.Enum):
    """What a variable changes with."""

    OCCASION = enum.auto()
    AGE = enum.auto()
    COHORT = enum.auto()
    GROUP = enum.auto()
    ANIMAL = enum.auto()
    ANIMAL_AND_OCCASION = enum.auto()


INDIVIDUAL = (Kind.ANIMAL, Kind.ANIMAL_AND_OCCASION)
# As in RMark, the lower-case name is a factor and the capitalised one a linear trend.
BUILT_IN = {
    **dict.fromkeys(("time", "Time"), Kind.OCCASION),
    **dict.fromkeys(("age", "Age", "ageclass"), Kind.AGE),
    **dict.fromkeys(("cohort", "Cohort"), Kind.COHORT),
}
_AGE_DECIMALS = 4  # sums of unequal intervals that agree this far are one age


class Cells(NamedTuple):
    """Pairs of an animal and an interval. Values in `given` replace the animal's own."""

    animal: np.ndarray
    interval: np.ndarray
    given: Mapping[str, np.ndarray] = {}

    def take(self, chosen: np.ndarray) -> "Cells":
        given = {name: values[chosen] for name, values in self.given.items()}
        return Cells(self.animal[chosen], self.interval[chosen], given)


def classes(columns: Iterable[np.ndarray], length: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of some columns. Returns each row's number and each one's first."""
    codes = np.zeros(length, np.int64)
    for column in columns:
        own, values = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(values) + own)[0]
    firsts = np.zeros(codes.max(initial=-1) + 1, np.int64)
    firsts[codes[::-1]] = np.arange(length)[::-1]
    return codes, firsts


@dataclasses.dataclass(frozen=True, eq=False)
class Variables:
    """The names on offer: RMark's own, the animals' traits and the occasion covariates."""

    data: Dataset
    by_occasion: Mapping[str, np.ndarray | Factor]  # each is (parameters, intervals)

    @property
    def n_intervals(self) -> int:
        return len(self.data.intervals)

    def kind(self, name: str) -> Kind:
        """What `name` changes with. An unknown name is refused."""
        if name in BUILT_IN:
            return BUILT_IN[name]
        trait, covariate = find_name(name, self.data.traits), find_name(name, self.by_occasion)
        if trait and covariate:
            raise InputError(f"{name!r} names both a column and an occasion covariate. Rename one.")
        if covariate:
            return Kind.OCCASION
        if trait:
            numeric = self.data.traits[trait].numbers is not None
            return Kind.ANIMAL if numeric and trait not in self.data.groups else Kind.GROUP
        if name == "group" and self.data.groups:
            return Kind.GROUP
        if any(self._series(name)):
            return Kind.ANIMAL_AND_OCCASION
        known = [*BUILT_IN, *self.data.traits, *self.by_occasion]
        raise InputError(f"no variable is named {name!r}. {suggest(name, known)}")

    def check(self, name: str) -> None:
        """Say what is doubtful about a variable that a formula uses."""
        kind, trait = self.kind(name), find_name(name, self.data.traits)
        if trait and name in BUILT_IN:
            if kind != Kind.OCCASION:
                warn(
                    f"{name!r} in a formula is counted from first release, and is not your column "
                    f"{trait!r}. To use the column, rename it."
                )
            return
        for column in self.traits_of(name):
            found = self.data.traits[column]
            if found.fault and column not in self.data.groups:
                raise InputError(f"{found.fault} If {column!r} is a grouping, list it in groups.")
            if kind == Kind.ANIMAL_AND_OCCASION and found.numbers is None:
                raise InputError(f"{name!r} changes over time, so {column!r} must hold numbers.")
            if found.doubt:
                warn(found.doubt)

    def traits_of(self, name: str) -> list[str]:
        """The headings of the columns that `name` stands for."""
        if name in BUILT_IN:
            return []
        trait = find_name(name, self.data.traits)
        return [trait] if trait else list(filter(None, self._series(name)))

    def columns(self, name: str) -> list[np.ndarray]:
        """The columns, with a value for each animal, that `name` depends on."""
        kind = self.kind(name)
        if kind == Kind.OCCASION:
            return []
        if kind == Kind.GROUP:
            return [self.data.factor(name).codes]
        if kind == Kind.ANIMAL_AND_OCCASION:
            return list(self._by_animal_and_occasion(name).T)
        return [self._numbers(name) if kind == Kind.ANIMAL else self.data.first]

    def values(self, name: str, parameter: str, cells: Cells) -> np.ndarray | Factor:
        """The variable in each of `cells`. A missing number is NaN."""
        if name in cells.given:
            return cells.given[name]
        kind, shift = self.kind(name), PARAMETERS[parameter]
        if name in BUILT_IN:
            return self._built_in(name, shift, cells)
        if kind == Kind.OCCASION:
            return self.by_occasion[find_name(name, self.by_occasion)][shift, cells.interval]
        if kind == Kind.GROUP:
            return self.data.factor(name)[cells.animal]
        if kind == Kind.ANIMAL:
            return self._numbers(name)[cells.animal]
        return self._by_animal_and_occasion(name)[cells.animal, cells.interval + shift]

    def evaluate(self, atom: Atom, parameter: str, cells: Cells) -> np.ndarray | Factor:
        """As `values`, with the atom's transformation or comparison applied."""
        values = self.values(atom.name, parameter, cells)
        if not isinstance(values, Factor):
            return atom.apply(values)
        if not atom.operation:
            return values
        level = find_name(atom.operand, values.levels)
        if atom.operation in ("==", "!=") and level:
            by_level = (np.array(values.levels) == level) == (atom.operation == "==")
            return by_level[values.codes].astype(float)
        numbers = pd.to_numeric(pd.Series(values.levels), errors="coerce").to_numpy(float)
        if atom.operation in ("==", "!="):
            hint = suggest(atom.operand, values.levels)
            raise InputError(f"{atom}: {atom.name} is never {atom.operand!r}. {hint}")
        if np.isnan(numbers).any():
            raise InputError(f"{atom}: {atom.name} holds labels, not numbers.")
        return atom.apply(numbers)[values.codes]

    def _built_in(self, name: str, shift: int, cells: Cells) -> np.ndarray | Factor:
        now, first = cells.interval + shift, self.data.first[cells.animal]
        clock = np.concatenate([[0], np.cumsum(self.data.intervals)])
        if name in ("time", "cohort"):
            return Factor(now if name == "time" else first, self.data.occasions)
        if name == "Time":
            return clock[now] - clock[shift]
        if name == "Cohort":
            return clock[first]
        if name == "ageclass":
            return Factor((cells.interval > first).astype(int), ("first", "later"))
        ages = np.maximum(clock - clock[:, None], 0)
        if name == "Age":
            return ages[first, now]
        levels, codes = np.unique(ages.round(_AGE_DECIMALS), return_inverse=True)
        return Factor(codes[first, now], tuple(f"{age:.10g}" for age in levels))

    def _numbers(self, name: str) -> np.ndarray:
        found = find_name(name, self.data.traits)
        numbers = self.data.traits[found].numbers if found else None
        return np.full(len(self.data.count), np.nan) if numbers is None else numbers

    def _series(self, name: str) -> list[str]:
        """For each occasion, the column such as mass2009 or mass_3 that holds `name`, or ""."""
        counted = [str(i + 1) for i in range(len(self.data.occasions))]
        for labels in (self.data.occasions, counted):
            for joint in ("", "_", ".", " "):
                found = [find_name(name + joint + label, self.data.traits) for label in labels]
                if any(found):
                    return found
        return []

    def _by_animal_and_occasion(self, name: str) -> np.ndarray:
        if name not in self._stacked:
            self._stacked[name] = np.column_stack([self._numbers(c) for c in self._series(name)])
        return self._stacked[name]

    @functools.cached_property
    def _stacked(self) -> dict[str, np.ndarray]:
        return {}
