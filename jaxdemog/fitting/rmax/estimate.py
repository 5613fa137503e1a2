"""The maximum intrinsic rate of increase of a species, or of many, with its uncertainty."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError, checked_seed, one_of, whole_number
from jaxdemog.fitting.rmax.inputs import (
    TRAITS,
    Uncertain,
    known,
    published_in,
    require_complete,
    species_in,
)
from jaxdemog.fitting.rmax.life_history import OUTPUTS, LifeHistory
from jaxdemog.inference.estimates import MOST_DRAWS, draw_count, estimate_rows, table_of
from jaxdemog.io.tables import ReadOptions, TableSource, read_table
from jaxdemog.models.assumptions import of_parameters
from jaxdemog.report.result import Estimate, Result, with_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_DRAWS_IN_ALL = 2_000_000_000  # over all species: some minutes


@dataclasses.dataclass(frozen=True, repr=False)
class RmaxResult(Result):
    """rmax per year, as the median and central 95 % of the draws.

    `table` ranks all species from the least productive. For one species, see the attributes
    `rmax`, `mortality`, `fishing_mortality` and `chance_fishing_exceeds_rmax`.
    """

    table: pd.DataFrame
    _species: list[LifeHistory]
    _summaries: list[dict[str, Any]]
    _order: list[int]  # of the ranking's rows among the summaries
    _is_single: bool
    _seed: int
    _remarks: list[str]

    def _single(self, name: str) -> Any:
        if not self._is_single:
            raise InputError(f"each species has its own {name}: see .table.")
        return self._summaries[0].get(name)

    @property
    def rmax(self) -> Estimate:
        """The maximum intrinsic rate of increase."""
        return self._single("rmax")

    @property
    def mortality(self) -> Estimate:
        """Natural mortality M."""
        return self._single("mortality")

    @property
    def fishing_mortality(self) -> Estimate | None:
        """Z - M, if Z was given."""
        return self._single("fishing_mortality")

    @property
    def chance_fishing_exceeds_rmax(self) -> float | None:
        """The share of draws in which fishing would drive the species extinct, if Z was given."""
        return self._single("chance_fishing_exceeds_rmax")

    def draws(self, n: int = 4000, seed: int = 0, *, species: str | None = None) -> pd.DataFrame:
        """Joint draws of one species' traits, mortality and rmax."""
        n, names = draw_count(n), [each.name for each in self._species]
        if species is None and len(names) > 1:
            raise InputError("name the species to draw, as in species=" + repr(names[0]) + ".")
        if species is not None and names.count(one_of("species", species, names)) > 1:
            raise InputError(f"several rows are named {species!r}. Give each a name of its own.")
        chosen = self._species[0 if species is None else names.index(species)]
        # At least half of all draws are possible life histories, or the species was refused.
        return pd.DataFrame(chosen.draw(3 * n + 100, seed)).head(n)

    def _title(self) -> str:
        who = self._species[0].name if self._is_single else f"{len(self.table):,} species"
        return f"Maximum intrinsic rate of increase of {who}, per year"

    def _finding(self) -> str:
        if self._is_single:
            return f"rmax is {with_interval(self.rmax)}."
        least = self.table.iloc[0]
        return f"{least['species']} is the least productive, with an rmax of {least['rmax']:.2g}."

    def _notes(self) -> Sequence[str]:
        return self._remarks

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        if self._is_single:
            estimates = {k: found for k, found in self._summaries[0].items() if k in OUTPUTS}
            tables["Estimates (medians, 95 % of draws)"] = table_of(estimate_rows(estimates))
            slopes = self._species[0].sensitivity()
            tables["Sensitivity (change in rmax for one unit more of a trait)"] = slopes
        if len(self.table) > 1 or not self._is_single:
            tables["Ranking (least productive first)"] = self.table
        return tables

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"draws": self.draws(seed=self._seed)} if self._is_single else {}

    def _json(self) -> Mapping[str, Any]:
        ranked = [
            {"name": row["species"], "rank": row["rank"]} | self._summaries[i]
            for i, row in zip(self._order, self.table.to_dict("records"), strict=True)
        ]
        document: dict[str, Any] = {"species": ranked, "notes": self._remarks}
        if not self._is_single:
            return document
        slopes = self._species[0].sensitivity().set_index("trait")["sensitivity"].to_dict()
        return self._summaries[0] | {"sensitivity": slopes} | document

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.fitting.rmax import figures as mortality

        figures = {}
        if self._is_single:
            figures["rmax"] = lambda: mortality.rmax_figure(self.draws(20_000, self._seed))
        if len(self.table) > 1 or not self._is_single:
            figures["ranking"] = lambda: mortality.ranking_figure(self.table)
        return figures


def rmax(
    species: TableSource | None = None,
    *,
    age_at_maturity: Uncertain | None = None,
    max_age: Uncertain | None = None,
    daughters: Uncertain | None = None,
    litter_size: Uncertain | None = None,
    breeding_interval: Uncertain | None = None,
    mortality: Uncertain | None = None,
    survival_to_maturity: Uncertain | None = None,
    z: Any = None,
    name: str = "this species",
    columns: Mapping[str, str] | None = None,
    among: TableSource | None = None,
    samples: int = 100_000,
    seed: int = 0,
    read: ReadOptions | None = None,
) -> RmaxResult:
    """Solve the Euler-Lotka equation (`life_history.rmax`) over the uncertainty of a life history.

    Each trait is a number, a range ``(low, high)``, a distribution or a fit's estimate. Natural
    mortality is ``2 / (age_at_maturity + max_age)`` unless given.

    Args:
        species: a table with a row for each species and a column for each trait not given here.
        daughters: born to a female in a year. Or give `litter_size`, of both sexes, and the
            `breeding_interval` in years.
        survival_to_maturity: by default, what natural mortality gives.
        samples: how many times the traits are drawn.
        z: total mortality, which may also be a catch curve or a table of its draws. Fishing
            mortality ``Z - M`` is then compared with rmax.
        columns: the table's name for a trait or for "species", where that differs. Without a
            table of species, it renames "species" and "rmax" in `among`.
        among: a table of published values (columns species and rmax) to rank against.

    >>> result = rmax(age_at_maturity=(5, 6), max_age=(15, 20), daughters=(0.25, 0.5))
    >>> round(result.rmax.value, 3)
    0.077
    """
    samples = whole_number("samples", samples, 100, MOST_DRAWS)
    seed = checked_seed(seed)
    given = (age_at_maturity, max_age, daughters, litter_size, breeding_interval, mortality)
    values = zip(TRAITS, (*given, survival_to_maturity, z), strict=True)
    shared = {trait: known(trait, value, read) for trait, value in values if value is not None}
    notes: list[str] = []
    if species is None:
        if columns and among is None:
            raise InputError("columns names the columns of a table of species, but none is given.")
        require_complete(set(shared))
        everyone = [LifeHistory(str(name), "", shared)]
    else:
        rows, notes = species_in(read_table(species, read), columns or {}, shared)
        everyone = [LifeHistory(label, f"{place}: ", traits) for label, place, traits in rows]
    if len(everyone) * samples > MOST_DRAWS_IN_ALL:
        raise InputError(f"species times samples is at most {MOST_DRAWS_IN_ALL:,}. Lower samples.")

    names = [each.name for each in everyone]
    summaries = [each.summary(samples, seed) for each in everyone]
    if among is not None:
        labels, rates, dropped = published_in(
            read_table(among, read), {} if species is not None else columns or {}
        )
        names += labels
        summaries += [{"rmax": Estimate(value)} for value in rates]
        notes += dropped
    order = np.argsort([found["rmax"].value for found in summaries], kind="stable").tolist()
    table = pd.DataFrame([_ranking_row(names[i], summaries[i]) for i in order])
    table.insert(0, "rank", table["rmax"].rank(method="min").astype(int))
    if "max_age" in everyone[0].traits:
        notes.append("Natural mortality is 2 / (age at maturity + maximum age).")
    if species is None:
        notes = _findings(summaries[0], table["rank"][order.index(0)], len(table)) + notes
    traits = {
        trait if species is None else f"{each.name}: {trait}": value
        for each in everyone
        for trait, value in each.traits.items()
    }
    result = RmaxResult(table, everyone, summaries, order, species is None, seed, notes)
    return result._assuming(lambda: of_parameters(traits, {}))


def _ranking_row(name: str, found: Mapping[str, Any]) -> dict[str, Any]:
    rate = found["rmax"]
    others = {key: float(value) for key, value in found.items() if key != "rmax"}
    return {"species": name, "rmax": rate.value, "lower": rate.lower, "upper": rate.upper, **others}


def _findings(found: Mapping[str, Any], rank: int, count: int) -> list[str]:
    findings = []
    if found["rmax"].value < 0:
        findings.append("rmax is negative: with these values it declines even if left unfished.")
    if (chance := found.get("chance_fishing_exceeds_rmax")) is not None:
        share = "over 99.9" if 0.999 < chance < 1 else f"{100 * chance:.3g}"
        findings.append(f"Fishing mortality (Z - M) exceeds rmax in {share} % of draws.")
    if count > 1:
        findings.append(f"It ranks {rank:,} of {count:,}, counting from the least productive.")
    return findings
