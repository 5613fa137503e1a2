"""Estimates from standard errors or from draws, and the tables that show them."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxdemog.core.errors import InputError, checked_seed, one_of, real_number, whole_number
from jaxdemog.inference.selection import Z_95
from jaxdemog.report.result import Estimate

MOST_DRAWS = 10_000_000
_SUBSAMPLE = 16_000
_MOST_REDRAWS = 200
_GROUPS_TOLD = 3


def multiplier(df: float = math.inf) -> float:
    """Standard errors to each end of a 95 % interval, by Student's t with `df` degrees."""
    from scipy.special import stdtrit

    return Z_95 if math.isinf(df) else float(stdtrit(df, 0.975))


def wald(value: float, se: float, df: float = math.inf) -> Estimate:
    """An estimate with its symmetric interval."""
    reach = multiplier(df) * se
    return Estimate(float(value), float(se), float(value - reach), float(value + reach))


def delta_method(gradient: np.ndarray, covariance: np.ndarray) -> Any:
    """The standard error of a function of the estimates, or of several with a gradient a row."""
    return np.sqrt(np.abs(np.sum(gradient @ covariance * gradient, axis=-1)))


def normal_draws(
    mean: ArrayLike,
    covariance: np.ndarray,
    n: int,
    rng: np.random.Generator,
    df: float = math.inf,
    possible: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """`n` rows from a fit's sampling distribution: Student's t if its scale was estimated too.

    Rows that are not `possible` are drawn again.
    """
    # Parameters may differ in size by many orders, which their correlations do not.
    errors, kept = np.sqrt(np.diag(covariance)), []
    correlation = covariance / np.outer(*[np.where(errors > 0, errors, 1)] * 2)
    for _ in range(_MOST_REDRAWS):
        noise = rng.multivariate_normal(0 * errors, correlation, n + 100, method="eigh")
        if math.isfinite(df):
            noise /= np.sqrt(rng.chisquare(df, (len(noise), 1)) / df)
        drawn = np.asarray(mean) + errors * noise
        kept.append(drawn if possible is None else drawn[possible(drawn)])
        if sum(map(len, kept)) >= n:
            return np.vstack(kept)[:n]
    raise InputError("the estimates are too uncertain to draw from within their limits.")


def from_draws(draws: np.ndarray, *, mean: bool = False) -> Estimate:
    """The median (or mean) of draws, their standard deviation, and the central 95 %."""
    if draws.min() == draws.max():
        return Estimate(float(draws[0]), 0.0, float(draws[0]), float(draws[0]))
    lower, median, upper = (_quantile(draws, share) for share in (0.025, 0.5, 0.975))
    return Estimate(float(draws.mean()) if mean else median, float(draws.std(ddof=1)), lower, upper)


def _quantile(draws: np.ndarray, share: float) -> float:
    """``np.quantile``, looking only between limits that a subsample sets (Floyd & Rivest 1975).

    Ordering a million draws would take longer than solving for them.
    """
    if len(draws) > 10 * _SUBSAMPLE:
        margin = 2.5 / math.sqrt(_SUBSAMPLE)  # five standard errors, or more
        low, high = np.quantile(draws[:_SUBSAMPLE], np.clip([share - margin, share + margin], 0, 1))
        passed = draws >= low
        near = draws[passed & (draws <= high)]
        place = share * (len(draws) - 1) - (len(draws) - np.count_nonzero(passed))
        if 0 <= place < len(near) - 1:
            return float(np.quantile(near, place / (len(near) - 1)))
    return float(np.quantile(draws, share))


def estimate_rows(estimates: Mapping[str, Estimate], **labels: Any) -> list[dict[str, Any]]:
    """One row of a table for each estimate, after the columns in `labels`."""
    return [
        {**labels, "parameter": name, **dataclasses.asdict(estimate)}
        for name, estimate in estimates.items()
    ]


def table_of(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Rows as a table, without the column of groups if there are none."""
    table = pd.DataFrame(list(rows))
    return (
        table.drop(columns="group") if "group" in table and table["group"].isna().all() else table
    )


def by_group(found: Mapping[str | None, str], opening: str) -> str:
    """One sentence on what was `found` in each group, or in none."""
    parts = [text if group is None else f"{text} in {group!r}" for group, text in found.items()]
    more = f"; and see {len(parts) - _GROUPS_TOLD} more below" if parts[_GROUPS_TOLD:] else ""
    return f"{opening} {'; '.join(parts[:_GROUPS_TOLD])}{more}."


def generator(seed: object) -> np.random.Generator:
    """The random numbers of a seed that the user gave."""
    return np.random.default_rng(checked_seed(seed))


def draw_count(n: object) -> int:
    """A number of draws that the user asked for."""
    return whole_number("the number of draws", n, 1, MOST_DRAWS)


def finite_number(what: str, value: object) -> float:
    """A number, or the value of an estimate."""
    return real_number(what, value.value if isinstance(value, Estimate) else value)


def points(what: str, values: object) -> np.ndarray:
    """Ages or sizes to predict at, as a vector."""
    try:
        return np.ravel(np.asarray(values, float))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {values!r}.") from None


def resampled(draws: pd.DataFrame, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """`n` whole rows of `draws`, repeating some only if there are too few."""
    return draws.iloc[rng.choice(len(draws), n, replace=n > len(draws))].reset_index(drop=True)


def draws_by_group(
    names: Iterable[str | None], group: object, draw: Callable[[str | None], pd.DataFrame]
) -> pd.DataFrame:
    """The draws of one group, or of all side by side with names such as ``k_female``."""
    names = list(names)
    if group is not None:
        return draw(one_of("group", str(group), [name for name in names if name is not None]))
    if names == [None]:
        return draw(None)
    suffixes = [re.sub(r"[^A-Za-z0-9]+", "_", str(name)).strip("_") for name in names]
    if len(set(suffixes)) < len(suffixes) or not all(suffixes):
        suffixes = [str(index + 1) for index in range(len(names))]
    pairs = zip(names, suffixes, strict=True)
    return pd.concat([draw(name).add_suffix(f"_{suffix}") for name, suffix in pairs], axis=1)
