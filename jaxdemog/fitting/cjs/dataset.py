"""Checked encounter histories, as the arrays that models are built on."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError
from jaxdemog.core.names import find_name
from jaxdemog.fitting.cjs import goodness
from jaxdemog.io.encounters import Factor, Trait, factor_of
from jaxdemog.io.unused import as_single_animals

_MOST_GROUPS = 500


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """The fields of `Encounters`, with the occasions and the intervals settled."""

    source: str
    seen: np.ndarray
    surveyed: np.ndarray
    count: np.ndarray
    places: np.ndarray
    traits: Mapping[str, Trait]
    groups: tuple[str, ...]
    occasions: tuple[str, ...]
    intervals: np.ndarray
    notes: tuple[str, ...]
    may_count: tuple[str, ...]
    consulted: tuple[str, ...]

    @property
    def doubt_of_counts(self) -> str:
        """A sentence on the columns that may have been meant as numbers of animals, if any."""
        if not self.may_count:
            return ""
        return (
            f"{as_single_animals(self.source, self.may_count)} name it with --count. If it "
            "describes one animal, name it with --covariates."
        )

    @property
    def n_animals(self) -> int:
        return int(np.abs(self.count).sum())

    @property
    def n_releases(self) -> int:
        """Releases before the last occasion: MARK's effective sample size."""
        return int(np.abs(self.count) @ (self.seen[:, :-1] & self.at_risk).sum(axis=1))

    @functools.cached_property
    def first(self) -> np.ndarray:
        """The occasion of each history's first sighting, counted from 0."""
        return self.seen.argmax(axis=1)

    @functools.cached_property
    def at_risk(self) -> np.ndarray:
        """By history and interval: the animal has been released, and has not been removed."""
        n_intervals = len(self.intervals)
        end = np.where(self.count < 0, n_intervals - self.seen[:, ::-1].argmax(axis=1), n_intervals)
        interval = np.arange(n_intervals)
        return (interval >= self.first[:, None]) & (interval < end[:, None])

    def factor(self, name: str) -> Factor:
        """A trait as labels. Unless a trait has that name, "group" is all the groups crossed."""
        if name not in self._factors:
            if found := find_name(name, self.traits):
                trait = self.traits[found]
                self._factors[name] = factor_of(trait.text, sort=not trait.in_order)
            else:
                self._factors[name] = self.crossed_groups
        return self._factors[name]

    @functools.cached_property
    def crossed_groups(self) -> Factor:
        """Each combination of the groups' levels that occurs."""
        if not self.groups:
            return Factor(np.zeros(len(self.count), np.int64), ("all",))
        factors = [self.factor(name) for name in self.groups]
        found, codes = np.unique([x.codes for x in factors], axis=1, return_inverse=True)
        if found.shape[1] > _MOST_GROUPS:
            raise InputError(
                f"{', '.join(self.groups)} would make {found.shape[1]:,} groups, and the limit is "
                f"{_MOST_GROUPS}."
            )
        labels = (" ".join(x.levels[i] for x, i in zip(factors, c, strict=True)) for c in found.T)
        return Factor(codes.ravel(), tuple(labels))

    def select(self, rows: np.ndarray) -> Dataset:
        """The histories that a mask picks."""
        arrays = {x: getattr(self, x)[rows] for x in ("seen", "surveyed", "count", "places")}
        traits = {name: trait[rows] for name, trait in self.traits.items()}
        return dataclasses.replace(self, traits=traits, **arrays)

    @functools.cached_property
    def _factors(self) -> dict[str, Factor]:
        return {}

    def members(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each group's label, and a mask of its histories."""
        for code, label in enumerate(self.crossed_groups.levels):
            yield label, self.crossed_groups.codes == code

    @functools.cached_property
    def tests(self) -> list[tuple[str, pd.DataFrame]]:
        """Each group's tests 2 and 3, less its dotted occasions; none if only some have dots."""
        parts = []
        for label, rows in self.members():
            seen, dots = self.seen[rows], ~self.surveyed[rows]
            held = ~dots.any(axis=0)
            if seen[:, ~held].any():
                return []
            occasions = np.array(self.occasions)[held].tolist()
            parts.append((label, goodness.components(seen[:, held], self.count[rows], occasions)))
        return parts
