"""Maturity ogives: the share mature by age or size, from a logistic regression."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxdemog.core.compiling import BRIEF, compiled
from jaxdemog.core.errors import InputError, listed, warn
from jaxdemog.core.precision import in_float64
from jaxdemog.fitting.maturity.ogive import LOGIT_95, Ogive, ogive_figure
from jaxdemog.inference.estimates import (
    by_group,
    delta_method,
    draw_count,
    draws_by_group,
    estimate_rows,
    generator,
    points,
    table_of,
    wald,
)
from jaxdemog.inference.minimise import Minimum, minimise
from jaxdemog.io.observations import (
    complete_rows,
    exact_rows,
    fit_each,
    groups,
    in_group,
    measurements,
    padded,
    warn_of_counts,
)
from jaxdemog.io.tables import ReadOptions, Table, TableSource, read_table
from jaxdemog.report.result import Estimate, Result, with_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Immature, then mature. A column must keep to one pair, so that M and F are never taken for one.
_CODES = (
    ("0", "1"),
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("immature", "mature"),
    ("i", "m"),
    ("juvenile", "adult"),
)


@dataclasses.dataclass(frozen=True, repr=False)
class MaturityFit(Result):
    """Maturity ogives, one in `models` for each group."""

    models: list[Ogive]
    _column: str
    _source: str
    _remarks: list[str]

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The estimates of a fit without groups."""
        if len(self.models) > 1:
            raise InputError("each group has its own estimates: see .models.")
        return self.models[0].estimates

    def predict(self, x: ArrayLike) -> pd.DataFrame:
        """The share mature at each age or size, with its 95 % confidence band."""
        table = pd.concat([model.predict(points("x", x)) for model in self.models])
        return table_of(table.to_dict("records"))

    def draws(self, n: int = 4000, seed: int = 0, *, group: str | None = None) -> pd.DataFrame:
        """Joint draws of x50 and x95, the arguments of `life_history.maturity_ogive`."""
        n, rng, models = draw_count(n), generator(seed), {m.group: m for m in self.models}
        return draws_by_group(models, group, lambda name: models[name].draws(n, rng))

    def _title(self) -> str:
        return f"Maturity by {self._column} in {self._source}"

    def _finding(self) -> str:
        found = {model.group: with_interval(model.estimates["x50"]) for model in self.models}
        return by_group(found, f"Half are mature at {self._column}")

    def _notes(self) -> Sequence[str]:
        return [f"Half are mature when {self._column} is x50, and 95 % at x95.", *self._remarks]

    def _tables(self) -> dict[str, pd.DataFrame]:
        rows = [r for m in self.models for r in estimate_rows(m.estimates, group=m.group, n=m.n)]
        return {"Estimates (95 % intervals)": table_of(rows)}

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        seen = np.concatenate([model.observed["x"] for model in self.models])
        return {
            "draws": self.draws(),
            "ogive": self.predict(np.linspace(min(seen), max(seen), 101)),
        }

    def _json(self) -> Mapping[str, Any]:
        models = [{"group": m.group, "n": m.n, "estimates": m.estimates} for m in self.models]
        return {"models": models, "notes": self._remarks}

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        return {"maturity": lambda: ogive_figure(self.models, self._column)}


@in_float64
def fit_maturity(
    data: TableSource,
    x: str,
    mature: str = "mature",
    *,
    total: str | None = None,
    stages: Sequence[object] | None = None,
    by: str | None = None,
    read: ReadOptions | None = None,
) -> MaturityFit:
    """Fit ``logit(share mature) = intercept + slope x``, where `x` names a column of age or size.

    Args:
        data: a file, a DataFrame or a mapping of columns.
        mature: the column that says whether each animal is mature (0/1, no/yes, immature/mature).
        total: the column of numbers examined, if a row is a class and `mature` counts its mature.
        stages: the values of `mature` that mean mature, if it holds maturity stages.
        by: a column whose groups are each given an ogive.

    >>> classes = {"age": [4, 6], "mature": [2, 8], "examined": [10, 10]}
    >>> round(fit_maturity(classes, "age", total="examined").estimates["x50"].value, 3)
    5.0
    """
    numbers, labels = ([x], [mature, by]) if total is None else ([x, mature, total], [by])
    table, notes = complete_rows(read_table(data, read), numbers, labels)
    table = exact_rows(table, x, notes)
    sizes, column = measurements(table, x), table.find(x)
    if total is None:
        yes, examined = _is_mature(table, mature, stages, notes) * 1.0, np.ones(len(table))
        remedy = "give a row for each class, with the numbers --mature and --total"
        warn_of_counts(table, [sizes, yes], [x, mature], remedy)
    elif stages is not None:
        raise InputError("give stages for one row an animal, or total for counts, but not both.")
    else:
        yes, examined = _counts(table, mature, total)

    def fit(group: str | None, rows: np.ndarray) -> Ogive:
        counts = pd.DataFrame({"x": sizes[rows], "mature": yes[rows], "total": examined[rows]})
        observed = counts[counts["total"] > 0].groupby("x", as_index=False).sum()
        return _fit(observed, group, column, f"{table.name}{in_group(group)}")

    models = fit_each(groups(table, by, notes), fit, notes)
    return MaturityFit(list(models.values()), column, table.name, notes)


def _code(cell: object) -> str:
    return str(cell).strip().casefold().removesuffix(".0").removesuffix(",0")


def _is_mature(
    table: Table, column: str, stages: Sequence[object] | None, notes: list[str]
) -> np.ndarray:
    spellings, index = np.unique(table.text(column).astype(str), return_inverse=True)
    codes = [_code(cell) for cell in spellings]
    if stages is None:
        mature = [pair[1] for pair in _CODES if set(codes) <= set(pair)]
        if not mature:
            raise InputError(
                f"{table.name}: {table.find(column)!r} holds {listed(spellings)}, not 0 and 1 or "
                "no and yes. Say which mean mature with --stages, or, if these are counts, give "
                "--total."
            )
    else:
        mature = [_code(stage) for stage in np.atleast_1d(np.asarray(stages, object))]
        if absent := [stage for stage in mature if stage not in codes]:
            warn(
                f"no animal is in stage {', '.join(absent)}. The column holds {listed(spellings)}."
            )
        others = ", ".join(spellings[~np.isin(codes, mature)][:12])
        notes.append(f"Counted as immature: {others}.")
    return np.isin(codes, mature)[index]


def _counts(table: Table, mature: str, total: str) -> tuple[np.ndarray, np.ndarray]:
    yes, examined = measurements(table, mature), measurements(table, total)
    if (bad := (yes > examined) | (yes % 1 > 0) | (examined % 1 > 0)).any():
        row = int(np.argmax(bad))
        raise InputError(
            f"{table.place(row)}: {yes[row]:g} mature of {examined[row]:g} examined. Both must be "
            "counts of animals, and the first cannot be the larger."
        )
    return yes, examined


def _negative_log_likelihood(beta: Array, x: Array, mature: Array, total: Array) -> Array:
    logit = beta[0] + beta[1] * x
    return jnp.sum(total * jax.nn.softplus(logit) - mature * logit)


@compiled(BRIEF)
def _regression(data: tuple[np.ndarray, ...]) -> Minimum:
    fit: Minimum = minimise(_negative_log_likelihood, jnp.zeros(2), data, tolerance=1e-14)
    return fit


def _require_overlap(x: np.ndarray, yes: np.ndarray, no: np.ndarray, name: str, place: str) -> None:
    """The likelihood has a maximum only if mature and immature animals overlap."""
    if not (yes.any() and no.any()):
        found = "mature" if yes.any() else "immature"
        raise InputError(f"{place}: every animal is {found}, and an ogive needs both kinds.")
    if len(x) < 2:
        raise InputError(f"{place}: every animal has the same {name}. An ogive needs a range.")
    if x[no > 0].max() <= x[yes > 0].min():
        raise InputError(
            f"{place}: the data do not determine an ogive, as no immature animal has {name} above "
            f"{x[no > 0].max():g} and no mature one below {x[yes > 0].min():g}. Report that range "
            "for maturity, or examine more animals near it."
        )
    if np.average(x, weights=yes) <= np.average(x, weights=no):
        raise InputError(
            f"{place}: the share mature does not rise with {name}. Check which code means mature."
        )


def _fit(observed: pd.DataFrame, group: str | None, name: str, place: str) -> Ogive:
    x, yes, total = (observed[column].to_numpy() for column in ("x", "mature", "total"))
    _require_overlap(x, yes, total - yes, name, place)
    centre, scale = x.mean(), x.std()
    data = (padded((x - centre) / scale), padded(yes), padded(total))
    fit = jax.device_get(_regression(data))
    if not fit.converged or fit.flat.any():
        raise InputError(
            f"{place}: the data do not determine an ogive. Examine more animals near maturity."
        )
    unscale = np.array([[1, -centre / scale], [0, 1 / scale]])
    (intercept, slope), covariance = unscale @ fit.x, unscale @ fit.covariance @ unscale.T
    estimates = {}
    for label, logit in (("x50", 0.0), ("x95", LOGIT_95)):
        value = (logit - intercept) / slope
        gradient = np.array([1, value]) / slope
        estimates[label] = wald(value, delta_method(gradient, covariance))
    estimates["intercept"] = wald(intercept, math.sqrt(covariance[0, 0]))
    estimates["slope"] = wald(slope, math.sqrt(covariance[1, 1]))
    if estimates["slope"].lower <= 0:
        warn(f"{place}: the slope's interval includes 0, so x50 and x95 are poorly determined.")
    elif not x[0] <= estimates["x50"].value <= x[-1]:
        warn(f"{place}: x50 lies outside the range of {name} examined, so it is extrapolated.")
    return Ogive(group, int(total.sum()), estimates, covariance, observed)
