"""From a formula to a design matrix, with one row for each rate that can differ."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxdemog.core.errors import InputError
from jaxdemog.fitting.cjs.fixed import Fixed, fixed_values
from jaxdemog.fitting.cjs.formula import Atom, Formula, Term
from jaxdemog.fitting.cjs.likelihood import CERTAIN
from jaxdemog.fitting.cjs.variables import (
    BUILT_IN,
    INDIVIDUAL,
    PARAMETERS,
    Cells,
    Kind,
    Variables,
    classes,
)
from jaxdemog.io.encounters import Factor

INTERCEPT = "intercept"
_MOST_COEFFICIENTS = 500
_MOST_DESIGN_ENTRIES = 100_000_000
# A column that the earlier ones explain to within this share of its length adds nothing.
_ALIASED = 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class Coding:
    """All that is needed to write a design row for any cell, seen in the data or not."""

    parameter: str
    formula: Formula
    variables: Variables
    fixed: Sequence[Fixed]
    levels: dict[Atom, np.ndarray]  # of each factor, those that occur; the first is the baseline
    scaling: dict[Atom, tuple[float, float]]  # mean and standard deviation, if standardised

    @property
    def names(self) -> list[str]:
        """The variables that the rate depends on, fixed values included."""
        fixing = (name for value in self.fixed for name in value.where)
        return list(dict.fromkeys([*self.formula.names, *fixing]))

    def design(self, cells: Cells) -> tuple[list[str], np.ndarray, np.ndarray]:
        """Column names, rows and offsets. A row is NaN where a level never occurred."""
        values = {
            atom: self.variables.evaluate(atom, self.parameter, cells)
            for atom in self.formula.atoms
        }
        terms = list(self._terms())
        width = sum(math.prod(len(part) for part in term.values()) for term in terms)
        if width > _MOST_COEFFICIENTS or width * len(cells.animal) > _MOST_DESIGN_ENTRIES:
            raise InputError(
                f"{self.parameter}({self.formula.label}) has {width:,} coefficients for "
                f"{len(cells.animal):,} rates. The limits are {_MOST_COEFFICIENTS} coefficients, "
                f"and {_MOST_DESIGN_ENTRIES:,} for the two multiplied."
            )
        names: list[str] = []
        rows = np.ones((len(cells.animal), width))
        for term in terms:
            for choice in itertools.product(*term.values()):
                labels = []
                for atom, level in zip(term, choice, strict=True):
                    label, column = self._column(atom, values[atom], level)
                    rows[:, len(names)] *= column
                    labels.append(label)
                names.append(":".join(labels) or INTERCEPT)
        for atom, value in values.items():
            if isinstance(value, Factor):
                rows[~np.isin(value.codes, self.levels[atom])] = np.nan

        held = fixed_values(self.fixed, self.variables, self.parameter, cells)
        rows[~np.isnan(held)] = 0
        with np.errstate(divide="ignore"):
            logit = np.clip(np.log(held) - np.log1p(-held), -CERTAIN, CERTAIN)
        return names, rows, np.nan_to_num(logit)

    def _column(self, atom: Atom, value: np.ndarray | Factor, level: int) -> tuple[str, np.ndarray]:
        if isinstance(value, Factor):
            return f"{atom} {value.levels[level]}", value.codes == level
        mean, sd = self.scaling.get(atom, (0.0, 1.0))
        return str(atom), (value - mean) / sd

    def _terms(self) -> Iterator[dict[Atom, Sequence[int]]]:
        """Each term's levels that get a column: R's treatment contrasts."""
        present = [frozenset(term) for term in self.formula.terms]
        has_baseline = self.formula.intercept

        def coded(term: Term) -> dict[Atom, Sequence[int]]:
            parts: dict[Atom, Sequence[int]] = {}
            for atom in term:
                margin = frozenset(term) - {atom}
                spanned = margin in present if margin else has_baseline
                parts[atom] = list(self.levels[atom][spanned:]) if atom in self.levels else [0]
            return parts

        terms, covers_all = [], False
        for term in self.formula.terms:
            terms.append(coded(term))
            if all(len(terms[-1][a]) == len(self.levels.get(a, ())) for a in term):
                has_baseline = covers_all = True
        # With a column for every cell, as in ~sex:time, an intercept would be one too many.
        if self.formula.intercept and not covers_all:
            yield {}
        yield from terms


@dataclasses.dataclass(frozen=True, eq=False)
class Predictor:
    """One parameter's design on the data. Animals of one class have the same rates throughout."""

    coding: Coding
    columns: list[str]
    rows: np.ndarray
    offset: np.ndarray
    animal_class: np.ndarray
    index: np.ndarray  # (intervals, classes) into rows. Row 0 is a rate of 0: not yet marked
    basis: np.ndarray  # rows @ basis has independent, orthogonal columns, each reaching 1
    idle: np.ndarray  # changes of the coefficients that change no rate, as columns

    @property
    def covariates(self) -> list[str]:
        """The formula's variables that are numbers, and not factors."""
        coding, nowhere = self.coding, Cells(*np.zeros((2, 0), int))
        values = {x: coding.variables.values(x, coding.parameter, nowhere) for x in coding.names}
        return [name for name, value in values.items() if not isinstance(value, Factor)]

    def covariate_ranges(self) -> dict[str, tuple[float, float]]:
        """The least and greatest value of each covariate that the user supplied and that varies."""
        variables, ranges = self.coding.variables, {}
        for name in (x for x in self.covariates if x not in BUILT_IN):
            cells = Cells(*np.argwhere(variables.data.at_risk).T)
            values = np.asarray(variables.values(name, self.coding.parameter, cells))
            ranges[name] = (float(np.nanmin(values)), float(np.nanmax(values)))
        return {name: span for name, span in ranges.items() if span[0] < span[1]}

    def contains(self, other: "Predictor") -> bool:
        """Whether every set of rates that `other` can give is also one of ours."""
        _, animals = classes([self.animal_class, other.animal_class], len(self.animal_class))
        ours, theirs = (x.index[:, x.animal_class[animals]].ravel() for x in (self, other))
        ours, theirs = ours[(ours > 0) & (theirs > 0)], theirs[(ours > 0) & (theirs > 0)]
        # A subspace that holds a generic point of another holds all of it.
        point = np.random.default_rng(0).uniform(1, 2, other.basis.shape[1])
        wanted = (other.rows @ (other.basis @ point))[theirs]
        by_row = np.zeros(len(self.rows))
        by_row[ours] = wanted
        used, spanned = np.unique(ours), self.rows @ self.basis
        nearest = np.linalg.lstsq(spanned[used], by_row[used])[0]
        return bool(np.allclose((spanned @ nearest)[ours], wanted, rtol=0, atol=1e-6))


def build_predictor(
    parameter: str, formula: Formula, variables: Variables, fixed: Sequence[Fixed], scale: bool
) -> Predictor:
    """The design of `parameter`. With `scale`, individual covariates are standardised."""
    data, n_intervals = variables.data, variables.n_intervals
    coding = Coding(parameter, formula, variables, fixed, {}, {})
    kinds = {variables.kind(name) for name in coding.names}
    keys = [column for name in coding.names for column in variables.columns(name)]
    looked = data.surveyed[:, 1:] if parameter == "p" else np.ones_like(data.surveyed[:, 1:])
    animal_class, examples = classes([*keys, *looked.T[~looked.all(axis=0)]], len(data.count))

    earliest = np.full(len(examples), n_intervals)
    np.minimum.at(earliest, animal_class, data.first)
    in_use = (np.arange(n_intervals)[:, None] >= earliest) & looked[examples].T
    interval, of_class = np.nonzero(in_use)
    over_time = kinds & {Kind.OCCASION, Kind.AGE, Kind.ANIMAL_AND_OCCASION}
    row, distinct = classes([of_class, interval] if over_time else [of_class], len(interval))
    cells = Cells(examples[of_class], interval).take(distinct)
    index = np.zeros(in_use.shape, np.int32)
    index[in_use] = row + 1

    is_free = np.isnan(fixed_values(fixed, variables, parameter, cells))
    for atom in formula.atoms:
        value = variables.evaluate(atom, parameter, cells)
        if isinstance(value, Factor):
            coding.levels[atom] = np.unique(value.codes[is_free])
            continue
        lacking = np.concatenate([[False], is_free & ~np.isfinite(value)])
        _require_values(atom, coding, lacking[index][:, animal_class].T)
        if scale and variables.kind(atom.name) in INDIVIDUAL and not atom.is_comparison:
            coding.scaling[atom] = _mean_and_sd(atom, parameter, variables)

    columns, rows, offset = coding.design(cells)
    # What is still missing lies after an animal was removed, where it plays no part.
    unknown = ~np.isfinite(rows).all(axis=1)
    rows[unknown], offset[unknown] = 0, -CERTAIN
    rows, offset = np.vstack([np.zeros(len(columns)), rows]), np.concatenate([[-CERTAIN], offset])
    return Predictor(coding, columns, rows, offset, animal_class, index, *_orthogonalise(rows))


def lacking_animals(formulas: Mapping[str, list[Formula]], variables: Variables) -> np.ndarray:
    """Which histories lack an individual covariate where a formula needs it."""
    cells = Cells(*np.argwhere(variables.data.at_risk).T)
    lacking = np.zeros(len(variables.data.count), bool)
    for parameter, own in formulas.items():
        for atom in {atom for formula in own for atom in formula.atoms}:
            if variables.kind(atom.name) in INDIVIDUAL:
                values = np.asarray(variables.evaluate(atom, parameter, cells))
                lacking[cells.animal[~np.isfinite(values)]] = True
    return lacking


def _require_values(atom: Atom, coding: Coding, lacking: np.ndarray) -> None:
    data = coding.variables.data
    lacking = lacking & data.at_risk
    if not lacking.any():
        return
    animal, interval = np.argwhere(lacking)[0]
    occasion = data.occasions[interval + PARAMETERS[coding.parameter]]
    kind = coding.variables.kind(atom.name)
    if kind not in INDIVIDUAL:
        raise InputError(f"{coding.parameter} needs {atom} on occasion {occasion}, which has none.")
    when = "" if kind == Kind.ANIMAL else f" on occasion {occasion}"
    raise InputError(
        f"{data.places[animal]}: {atom} has no value{when} "
        f"({np.abs(data.count)[lacking.any(axis=1)].sum():,} animals in all). Fill it in, or "
        "leave such animals out with --drop-missing (drop_missing=True in Python)."
    )


def _mean_and_sd(atom: Atom, parameter: str, variables: Variables) -> tuple[float, float]:
    """Over animals, and over their occasions too if the covariate changes."""
    data = variables.data
    if variables.kind(atom.name) == Kind.ANIMAL:
        cells = Cells(np.arange(len(data.count)), data.first)
    else:
        cells = Cells(*np.argwhere(data.at_risk).T)
    values = np.asarray(variables.evaluate(atom, parameter, cells))
    known = np.isfinite(values)
    values, weights = values[known], np.abs(data.count)[cells.animal[known]]
    if len(np.unique(values)) < 2:
        raise InputError(f"{atom} is the same for all animals, so it cannot be standardised.")
    variance = np.cov(values, fweights=weights)
    return float(np.average(values, weights=weights)), float(np.sqrt(variance))


def _orthogonalise(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gram and Schmidt's process, so that a covariate's units and origin do not affect a fit."""
    width = rows.shape[1]
    # The triangular factor has the columns' lengths and angles, and is small.
    small = np.linalg.qr(rows, mode="r")
    basis, idle = np.zeros((width, 0)), np.zeros((width, 0))
    for change in np.eye(width):
        length = np.linalg.norm(small @ change)
        for _ in range(2):  # a second pass removes the rounding error of the first
            change = change - basis @ ((small @ basis).T @ (small @ change))
        left = np.linalg.norm(small @ change)
        if left > _ALIASED * length:
            basis = np.column_stack([basis, change / left])
        else:
            idle = np.column_stack([idle, change / (length or 1)])
    return basis / np.abs(rows @ basis).max(axis=0), idle
