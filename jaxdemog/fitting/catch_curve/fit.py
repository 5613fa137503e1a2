"""Total mortality from the decline of catch with age."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError, listed, one_of, warn, whole_number
from jaxdemog.fitting.catch_curve import estimators
from jaxdemog.inference.estimates import (
    draw_count,
    estimate_rows,
    finite_number,
    from_draws,
    generator,
    multiplier,
    normal_draws,
    resampled,
    table_of,
    wald,
)
from jaxdemog.io.observations import complete_rows, counted, measurements
from jaxdemog.io.tables import ReadOptions, Table, TableSource, read_table
from jaxdemog.report.result import Estimate, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = ("regression", "weighted", "chapman-robson")
OLDEST_AGE = 5_000  # room for ages in days
MOST_SUBSAMPLES = 1_000_000
_MOST_ANIMALS = 10**9 - 1  # the limit of NumPy's hypergeometric sampler
_CELLS_AT_ONCE = 2_000_000
_FEWEST_AGES = 3


@dataclasses.dataclass(frozen=True, repr=False)
class CatchCurve(Result):
    """Total mortality `z` per unit of age, and `survival`, the share that lives through one.

    Attributes:
        catch: by age, the catch, whether it was used, and the fitted catch with its 95 % band.
        c_hat: for Chapman-Robson, the overdispersion; above 1 it has widened the intervals.
        subsampled_z: the median and central 95 % of Z over the subsamples, if any were taken.
    """

    method: str
    z: Estimate
    survival: Estimate
    catch: pd.DataFrame
    c_hat: float
    subsampled_z: Estimate | None
    _subsamples: np.ndarray | None
    _df: float
    _source: str
    _remarks: list[str]

    def draws(self, n: int = 4000, seed: int = 0) -> pd.DataFrame:
        """Draws of `z`: the subsamples if any were taken, else from its sampling distribution."""
        n, rng = draw_count(n), generator(seed)
        if self._subsamples is not None:
            return resampled(pd.DataFrame({"z": self._subsamples}), n, rng)
        drawn = normal_draws(self.z.value, np.array([[self.z.se**2]]), n, rng, self._df)
        return pd.DataFrame(drawn, columns=["z"])

    def _title(self) -> str:
        return f"Catch curve of {self._source} ({self.method})"

    def _notes(self) -> Sequence[str]:
        return self._remarks

    def _tables(self) -> dict[str, pd.DataFrame]:
        estimates = {"z": self.z, "survival": self.survival}
        if self.subsampled_z is not None:
            estimates["subsampled_z"] = self.subsampled_z
        return {
            "Estimates (95 % intervals)": table_of(estimate_rows(estimates)),
            "Catch at age": self.catch,
        }

    def _saved_tables(self) -> dict[str, pd.DataFrame]:
        return {"draws": self.draws()}

    def _json(self) -> Mapping[str, Any]:
        names = ("method", "z", "survival", "subsampled_z", "c_hat")
        return {name: getattr(self, name) for name in names} | {
            "catch": self.catch.to_dict("records"),
            "notes": self._remarks,
        }

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        from jaxdemog.fitting.catch_curve.figures import catch_curve_figure

        return {
            "catch_curve": lambda: catch_curve_figure(self.catch, self.z.value, self._subsamples)
        }


def catch_curve(
    data: TableSource,
    age: str = "age",
    count: str | None = None,
    *,
    method: str = "regression",
    ages: tuple[float | None, float | None] = (None, None),
    subsamples: int = 0,
    keep: float = 0.8,
    seed: int = 0,
    read: ReadOptions | None = None,
) -> CatchCurve:
    """Estimate total mortality Z, where ``catch(age)`` falls as ``exp(-Z age)``.

    Args:
        data: a file or table with one row an animal, or one row an age if `count` is given.
        method: "regression" of log catch on age, "weighted" regression, or "chapman-robson".
        ages: the first and last age to use. None means the peak age, or the oldest.
        subsamples: also refit this many random subsamples, each of the share `keep` of the
            animals, finding the peak anew in each (Pardo et al. 2016).

    >>> fit = catch_curve({"age": [1, 2, 3, 4], "n": [30, 80, 40, 20]}, count="n")
    >>> round(fit.survival.value, 3)
    0.5
    """
    method = one_of("method", method, METHODS)
    subsamples = whole_number("subsamples", subsamples, 0, MOST_SUBSAMPLES)
    first, last = _age_limits(ages)
    table, notes = complete_rows(read_table(data, read), [age, count])
    classes, catch = _catch_at_age(table, age, count, notes)
    if method == "chapman-robson" or subsamples:
        _require_counts(table, count, "Chapman-Robson" if not subsamples else "subsampling")
    elif method == "weighted" and np.any(catch % 1):
        warn("the weights are log catches, so with catch rates Z depends on their unit.")

    eligible = classes <= last
    used = _descending_limb(classes, catch * eligible, first) & eligible
    present = used & (catch > 0)
    if present.sum() < _FEWEST_AGES:
        raise InputError(
            f"{table.name} has {counted(present.sum(), 'age')} with a catch "
            f"{'from the peak age on' if first is None else 'among the ages given'}, and a catch "
            f"curve needs {_FEWEST_AGES}. Choose a wider range with --ages FIRST:LAST, or age "
            "more animals."
        )
    start = ", from the peak of the catch" if first is None else ""
    notes.append(f"Used ages {classes[present][0]:g} to {classes[present][-1]:g}{start}.")
    used &= classes <= classes[present][-1]
    if method == "chapman-robson":
        fit = _by_chapman_robson(classes, catch, used, notes)
    else:
        fit = _by_regression(classes, catch, used, method == "weighted", notes)
    if fit.z.value <= 0:
        warn("the catch does not fall with age, so Z is not a mortality. Check the ages used.")

    sample = None
    if subsamples:
        sample = _subsample(
            classes[eligible], catch[eligible], first, method, subsamples, keep, seed
        )
        notes.append(
            f"subsampled_z is the median of {len(sample):,} refits to {100 * keep:g} % of the "
            "animals, and gives the draws. It shows how far Z rests on a few animals, and is not "
            "a confidence interval."
        )
    spread = None if sample is None else from_draws(sample)
    return CatchCurve(
        method, fit.z, fit.survival, fit.table, fit.c_hat, spread, sample, fit.df, table.name, notes
    )


def _age_limits(ages: object) -> tuple[float | None, float]:
    if not isinstance(ages, tuple | list) or len(ages) != 2:
        raise InputError(f"ages must be (first, last), either of which may be None, not {ages!r}.")
    first = None if ages[0] is None else finite_number("the first age", ages[0])
    last = math.inf if ages[1] is None else finite_number("the last age", ages[1])
    if first is not None and first > last:
        raise InputError(f"the first age, {first:g}, is after the last, {last:g}.")
    return first, last


def _catch_at_age(
    table: Table, age: str, count: str | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Age classes and their catches. Where classes are whole steps apart, gaps get a zero."""
    ages = measurements(table, age)
    if ages.max() > OLDEST_AGE:
        raise InputError(
            f"{table.place(int(ages.argmax()))}: an age of {ages.max():g} is past the limit of "
            f"{OLDEST_AGE:,}. Is {table.find(age)!r} the column of ages?"
        )
    distinct, index = np.unique(ages, return_inverse=True)
    if count is None:
        if len(distinct) == len(ages) and len(table.columns) > 1 and not np.any(ages % 1):
            warn("each age occurs once. If a column holds the catch at age, name it with --count.")
        if np.any(ages % 1):
            notes.append("Ages were rounded down to whole age classes.")
        ages, catch = np.floor(ages), np.ones(len(ages))
    else:
        catch = measurements(table, count)
        if len(distinct) < len(ages):
            warn(f"{table.name} has several rows for some ages, and their catches were added.")
    steps = ages - ages.min()
    if not np.allclose(steps, np.round(steps), rtol=0, atol=1e-9):
        return distinct, np.bincount(index, catch)
    steps = np.round(steps).astype(int)
    width = max(1, int(np.gcd.reduce(steps)))  # of a class, such as 12 for ages in months
    totals = np.bincount(steps // width, catch)
    return ages.min() + width * np.arange(len(totals)), totals


def _require_counts(table: Table, count: str | None, purpose: str) -> None:
    if count is not None and np.any(fractions := table.numbers(count) % 1):
        row = int(np.argmax(fractions > 0))
        raise InputError(
            f"{table.place(row)}: {purpose} needs counts of animals, but {table.find(count)!r} is "
            f"{table.text(count)[row]}. For catch rates or percentages use the plain regression."
        )


def _descending_limb(classes: np.ndarray, catch: np.ndarray, first: float | None) -> np.ndarray:
    """The ages from `first`, or from each catch's peak (the youngest, if several tie)."""
    start = (
        classes[np.argmax(catch, axis=-1)] if first is None else np.full(catch.shape[:-1], first)
    )
    return np.asarray(classes >= start[..., None])


@dataclasses.dataclass
class _Fit:
    z: Estimate
    survival: Estimate
    table: pd.DataFrame
    df: float = math.inf
    c_hat: float = math.nan


def _catch_table(
    classes: np.ndarray, catch: np.ndarray, used: np.ndarray, line: np.ndarray, reach: np.ndarray
) -> pd.DataFrame:
    band = {"fitted": line, "lower": line - reach, "upper": line + reach}
    columns = {name: np.exp(np.where(used, logs, np.nan)) for name, logs in band.items()}
    return pd.DataFrame({"age": classes, "catch": catch, "used": used, **columns})


def _by_regression(
    classes: np.ndarray, catch: np.ndarray, used: np.ndarray, weighted: bool, notes: list[str]
) -> _Fit:
    line = estimators.regression(classes, catch, used, weighted)
    if line.df < 1:
        raise InputError(
            f"the weighted regression needs {_FEWEST_AGES} ages with a fitted catch above 1, as "
            "its weights are log catches. Use --method regression."
        )
    if (empty := classes[used & (catch == 0)]).size:
        which = listed(f"{age:g}" for age in empty)
        notes.append(f"Dropped {counted(len(empty), 'empty age')} ({which}): 0 has no logarithm.")
    used, df = used & (catch > 0), float(line.df)
    if unweighted := used.sum() - 2 - df:
        notes.append(f"{counted(unweighted, 'age')} with a fitted catch below 1 had no weight.")
    z = wald(float(line.z), float(line.se), df)
    value, lower, upper = np.exp([-z.value, -z.upper, -z.lower]).tolist()
    reach = multiplier(df) * np.hypot(line.centre_se, line.se * (classes - line.centre))
    table = _catch_table(classes, catch, used, line.intercept - line.z * classes, reach)
    return _Fit(z, Estimate(value, value * z.se, lower, upper), table, df)


def _by_chapman_robson(
    classes: np.ndarray, catch: np.ndarray, used: np.ndarray, notes: list[str]
) -> _Fit:
    if not np.allclose(np.diff(classes), 1):
        raise InputError("Chapman-Robson needs age classes one unit apart. Use the regression.")
    youngest = classes[used][0]
    if not catch[used][0]:
        raise InputError(f"no animal of the first age, {youngest:g}, was caught. Start later.")
    if catch[classes > classes[used][-1]].any():
        warn(
            "Chapman-Robson assumes that the oldest animals are counted, so leaving them out "
            "makes Z too high. Use the regression, or give no last age."
        )
    found = estimators.chapman_robson(classes, catch, used)
    c_hat = estimators.overdispersion(classes[used], catch[used], float(found.survival))
    if c_hat > 1:
        notes.append(f"Standard errors are widened for overdispersion (c-hat {c_hat:.3g}).")
    widen = math.sqrt(max(c_hat, 1))
    z = wald(float(found.z), float(found.se) * widen)
    survival = wald(float(found.survival), float(found.survival_se) * widen)
    # The fitted catch is n (1 - S) S^years, whose logarithm is best known at the mean age.
    n, years, odds = catch[used].sum(), classes - youngest, survival.value / (1 - survival.value)
    line = np.log(n * (1 - survival.value)) + years * np.log(survival.value)
    reach = multiplier() * np.hypot(widen / np.sqrt(n), z.se * (years - odds))
    return _Fit(z, survival, _catch_table(classes, catch, used, line, reach), c_hat=c_hat)


def _subsample(
    classes: np.ndarray,
    catch: np.ndarray,
    first: float | None,
    method: str,
    count: int,
    keep: float,
    seed: int,
) -> np.ndarray:
    """Z of each subsample. Drawing the counts at age directly spares handling each animal."""
    if not 0 < finite_number("keep", keep) < 1:
        raise InputError(f"keep is the share of animals kept, between 0 and 1, not {keep:g}.")
    if catch.sum() > _MOST_ANIMALS:
        raise InputError(f"at most {_MOST_ANIMALS:,} animals can be subsampled.")
    rng, batch, found = generator(seed), max(1, _CELLS_AT_ONCE // len(classes)), []
    for done in range(0, count, batch):
        kept = rng.multivariate_hypergeometric(
            catch.astype(np.int64), round(keep * catch.sum()), min(batch, count - done)
        )
        used = _descending_limb(classes, kept, first)
        if method == "chapman-robson":
            found.append(estimators.chapman_robson(classes, kept, used).z)
        else:
            found.append(estimators.regression(classes, kept, used, method == "weighted").z)
    z = np.concatenate(found)
    z = z[np.isfinite(z)]
    if not z.size:
        raise InputError("no subsample kept enough ages to give Z. Raise --keep.")
    if len(z) < count:
        warn(f"{count - len(z):,} of {count:,} subsamples kept too few ages, and were left out.")
    return z
