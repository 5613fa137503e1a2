"""Total mortality from the decline of catch with age."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError, listed, one_of, warn, whole_number
from jaxdemog.fitting.catch_curve import estimators
from jaxdemog.fitting.catch_curve.result import CatchCurve, CatchCurves
from jaxdemog.inference.estimates import finite_number, from_draws, generator, multiplier, wald
from jaxdemog.io.observations import (
    complete_rows,
    counted,
    fit_each,
    groups,
    in_group,
    measurements,
    open_classes,
)
from jaxdemog.io.tables import ReadOptions, Table, TableSource, read_table
from jaxdemog.io.unused import as_single_animals, named_as_counts, tallies, unused_columns
from jaxdemog.report.result import Estimate

METHODS = ("regression", "weighted", "chapman-robson")
OLDEST_AGE = 5_000  # room for ages in days
MOST_SUBSAMPLES = 1_000_000
_MOST_ANIMALS = 10**9 - 1  # the limit of NumPy's hypergeometric sampler
_CELLS_AT_ONCE = 2_000_000
_FEWEST_AGES = 3
_USUAL_KEEP = 0.8


def catch_curve(
    data: TableSource,
    age: str = "age",
    count: str | None = None,
    *,
    by: str | None = None,
    method: str = "regression",
    ages: tuple[float | None, float | None] = (None, None),
    subsamples: int = 0,
    keep: float = _USUAL_KEEP,
    seed: int = 0,
    read: ReadOptions | None = None,
) -> CatchCurve | CatchCurves:
    """Estimate total mortality Z, where ``catch(age)`` falls as ``exp(-Z age)``.

    Args:
        data: a file or table with one row an animal, or one row an age if `count` is given.
            The last age may be a plus group, such as "7+".
        by: a column of groups, such as lakes or years. Each gets a curve, in the result's `models`.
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
    if not subsamples and keep != _USUAL_KEEP:
        warn("keep was not used: it is the share of animals in each of the --subsamples.")
    if subsamples and not 0 < finite_number("keep", keep) < 1:
        raise InputError(f"keep is the share of animals kept, between 0 and 1, not {keep:g}.")
    choices = _Choices(method, *_age_limits(ages), subsamples, keep, seed)
    table = read_table(data, read)
    count = _count_column(table, age, by) if count is None else count
    table, notes = complete_rows(table, [age, count], [by])
    table, is_open = open_classes(table, age, notes)
    members = groups(table, by, notes)
    for column in filter(None, [age, count]):  # A bad cell is the file's fault, not its group's.
        measurements(table, column)
    if method == "chapman-robson" or subsamples:
        _require_counts(table, count, "Chapman-Robson" if not subsamples else "subsampling")
    elif method == "weighted" and count is not None and np.any(table.numbers(count) % 1):
        warn("the weights are log catches, so with catch rates Z depends on their unit.")

    def fit(group: str | None, rows: np.ndarray) -> CatchCurve:
        own, place = notes if by is None else [], table.name + in_group(group)
        catch = _catch_at_age(table.select(rows), age, count, is_open[rows], place, own)
        return dataclasses.replace(_curve(*catch, choices, place, own), group=group)

    curves = list(fit_each(members, fit, notes).values())
    return curves[0] if by is None else CatchCurves(curves, table.name, notes)


@dataclasses.dataclass(frozen=True)
class _Choices:
    method: str
    first: float | None
    last: float
    subsamples: int
    keep: float
    seed: int


def _count_column(table: Table, age: str, by: str | None) -> str | None:
    """The column of catches, if its heading and the rows both show that these are not animals."""
    table, _ = open_classes(complete_rows(table, [age], [by])[0], age, [])
    keys = [table.numbers(age), *(pd.factorize(table.text(x))[0] for x in filter(None, [by]))]
    others = unused_columns(table, [age, by])
    named, tallied = named_as_counts(table, others), tallies(table, keys, others, rates=True)
    if len(named) == 1 and named[0] in tallied:
        warn(
            f"{table.name}: the rows seem to be ages, not animals, so {named[0]!r} was taken as "
            "the catch. If so, name it with --count. If each row is one animal, remove that column."
        )
        return named[0]
    if named or tallied:
        warn(f"{as_single_animals(table.name, named or tallied)} name it with --count.")
    return None


def _curve(
    classes: np.ndarray,
    catch: np.ndarray,
    plus: bool,
    choices: _Choices,
    place: str,
    notes: list[str],
) -> CatchCurve:
    """Fit one catch. With `plus`, its last class also holds all older animals."""
    method, first = choices.method, choices.first
    eligible = classes <= choices.last
    if plus:
        eligible[-1] &= method == "chapman-robson"
        fate = "counts as at least that old" if eligible[-1] else "was left out"
        notes.append(f"The plus group, {classes[-1]:g} and older, {fate}.")
        plus = bool(eligible[-1] and catch[-1])
    used = _descending_limb(classes, catch * eligible, first, plus) & eligible
    present = used & (catch > 0)
    if present.sum() < _FEWEST_AGES:
        raise InputError(
            f"{place} has {counted(present.sum(), 'age')} with a catch "
            f"{'from the peak age on' if first is None else 'among the ages given'}, and a catch "
            f"curve needs {_FEWEST_AGES}. Choose a wider range with --ages FIRST:LAST, or age "
            "more animals."
        )
    start = ", from the peak of the catch" if first is None else ""
    notes.append(f"Used ages {classes[present][0]:g} to {classes[present][-1]:g}{start}.")
    used &= classes <= classes[present][-1]
    if method == "chapman-robson":
        fit = _by_chapman_robson(classes, catch, used, plus, notes)
    else:
        fit = _by_regression(classes, catch, used, method == "weighted", notes)
    if fit.z.value <= 0:
        warn(f"{place}: the catch does not fall with age, so Z is not a mortality. Check the ages.")

    sample = None
    if choices.subsamples:
        sample = _subsample(classes[eligible], catch[eligible], plus, choices)
        notes.append(
            f"subsampled_z is the median of {len(sample):,} refits to {100 * choices.keep:g} % of "
            "the animals, and gives the draws. It shows how far Z rests on a few animals, and is "
            "not a confidence interval."
        )
    spread = None if sample is None else from_draws(sample)
    return CatchCurve(
        method, fit.z, fit.survival, fit.table, fit.c_hat, spread, sample, fit.df, place, notes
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
    table: Table, age: str, count: str | None, is_open: np.ndarray, place: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Age classes, their catches, and whether the last is a plus group.

    Where classes are whole steps apart, gaps get a zero.
    """
    ages = measurements(table, age)
    if ages.max() > OLDEST_AGE:
        raise InputError(
            f"{table.place(int(ages.argmax()))}: an age of {ages.max():g} is past the limit of "
            f"{OLDEST_AGE:,}. Is {table.find(age)!r} the column of ages?"
        )
    if count is None:
        if np.any(ages % 1):
            notes.append("Ages were rounded down to whole age classes.")
        ages, catch = np.floor(ages), np.ones(len(ages))
    else:
        catch = measurements(table, count)
        if len(np.unique(ages)) < len(ages):
            warn(
                f"{place} has several rows for some ages, and their catches were added. If they "
                "are of different lakes, years or the like, --by fits each apart."
            )
    if plus := bool(is_open.any()):
        ages = np.minimum(ages, ages[is_open].min())
    distinct, index = np.unique(ages, return_inverse=True)
    steps = ages - ages.min()
    if not np.allclose(steps, np.round(steps), rtol=0, atol=1e-9):
        return distinct, np.bincount(index, catch), plus
    steps = np.round(steps).astype(int)
    width = max(1, int(np.gcd.reduce(steps)))  # of a class, such as 12 for ages in months
    totals = np.bincount(steps // width, catch)
    return ages.min() + width * np.arange(len(totals)), totals, plus


def _require_counts(table: Table, count: str | None, purpose: str) -> None:
    if count is not None and np.any(fractions := table.numbers(count) % 1):
        row = int(np.argmax(fractions > 0))
        raise InputError(
            f"{table.place(row)}: {purpose} needs counts of animals, but {table.find(count)!r} is "
            f"{table.text(count)[row]}. For catch rates or percentages use the plain regression."
        )


def _descending_limb(
    classes: np.ndarray, catch: np.ndarray, first: float | None, plus: bool
) -> np.ndarray:
    """The ages from `first`, or from each catch's peak (the youngest, if several tie)."""
    single_ages = catch[..., :-1] if plus and len(classes) > 1 else catch
    peak = classes[np.argmax(single_ages, axis=-1)]
    start = peak if first is None else np.full(catch.shape[:-1], first)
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
    classes: np.ndarray, catch: np.ndarray, used: np.ndarray, plus: bool, notes: list[str]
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
    found = estimators.chapman_robson(classes, catch, used, plus)
    single = used & ~(plus & (classes == classes[-1]))
    c_hat = estimators.overdispersion(classes[single], catch[single], float(found.survival))
    if c_hat > 1:
        notes.append(f"Standard errors are widened for overdispersion (c-hat {c_hat:.3g}).")
    widen = math.sqrt(max(c_hat, 1))
    z = wald(float(found.z), float(found.se) * widen)
    survival = wald(float(found.survival), float(found.survival_se) * widen)
    # The fitted catch is n (1 - S) S^years, whose logarithm is best known at the mean age.
    n, years, odds = catch[used].sum(), classes - youngest, survival.value / (1 - survival.value)
    line = np.log(n * (1 - survival.value)) + years * np.log(survival.value)
    if plus:
        line[-1] -= np.log(1 - survival.value)
    reach = multiplier() * np.hypot(widen / np.sqrt(n), z.se * (years - odds))
    return _Fit(z, survival, _catch_table(classes, catch, used, line, reach), c_hat=c_hat)


def _subsample(classes: np.ndarray, catch: np.ndarray, plus: bool, choices: _Choices) -> np.ndarray:
    """Z of each subsample. Drawing the counts at age directly spares handling each animal."""
    method, first, _, count, keep, seed = dataclasses.astuple(choices)
    if catch.sum() > _MOST_ANIMALS:
        raise InputError(f"at most {_MOST_ANIMALS:,} animals can be subsampled.")
    rng, batch, found = generator(seed), max(1, _CELLS_AT_ONCE // len(classes)), []
    for done in range(0, count, batch):
        kept = rng.multivariate_hypergeometric(
            catch.astype(np.int64), round(keep * catch.sum()), min(batch, count - done)
        )
        used = _descending_limb(classes, kept, first, plus)
        if method == "chapman-robson":
            found.append(estimators.chapman_robson(classes, kept, used, plus).z)
        else:
            found.append(estimators.regression(classes, kept, used, method == "weighted").z)
    z = np.concatenate(found)
    z = z[np.isfinite(z)]
    if not z.size:
        raise InputError("no subsample kept enough ages to give Z. Raise --keep.")
    if len(z) < count:
        warn(f"{count - len(z):,} of {count:,} subsamples kept too few ages, and were left out.")
    return z
