"""Survival and recapture on their own scale: their errors, their status and their averages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdemog.fitting.cjs.estimate import FittedModel
from jaxdemog.fitting.cjs.search import EDGE
from jaxdemog.fitting.cjs.variables import Cells
from jaxdemog.inference.selection import Z_95, model_average

OK, FIXED, BOUNDARY, NOT_ESTIMABLE = "ok", "fixed", "boundary", "not estimable"
ESTIMATE = ["value", "se", "lower", "upper"]
# A combination of coefficients is undetermined if this share of it lies along flat directions.
_LOOSE = 1e-3
_NEGLIGIBLE = 1e-4  # a share of the models' weight
DISAGREEMENT = 1e-3  # between equally good fits; more than their searches' error


class Linear(NamedTuple):
    """Quantities on the logit scale: ``weights @ working coefficients + offset``."""

    weights: np.ndarray
    offset: np.ndarray
    status: np.ndarray

    def value(self, model: FittedModel) -> np.ndarray:
        logit = self.weights @ model.point + self.offset
        return np.where(self.status == NOT_ESTIMABLE, np.nan, logit)

    def se(self, model: FittedModel, c_hat: float) -> np.ndarray:
        se = np.linalg.norm(self.weights @ model.root, axis=1) * np.sqrt(c_hat)
        return np.where(self.status == OK, se, np.nan)


def expit(logit: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.exp(-np.logaddexp(0, -logit))


def is_loose(weights: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Which rows of `weights` change along any of the orthonormal `directions`."""
    return np.linalg.norm(weights @ directions, axis=1) > _LOOSE * np.linalg.norm(weights, axis=1)


def _is_aliased(rows: np.ndarray, idle: np.ndarray) -> np.ndarray:
    """Which rows ask for something that the design never varied."""
    rounding = 1e-6 * np.abs(rows) @ np.abs(idle) + 1e-12
    return (np.abs(rows @ idle) > rounding).any(axis=1)


def logits(model: FittedModel, parameter: str, cells: Cells) -> Linear:
    """The logit of a rate in each of `cells`, and how well the data determine it."""
    predictor = model.predictors[parameter]
    _, rows, offset = predictor.coding.design(cells)
    undefined = ~np.isfinite(rows).all(axis=1)
    rows[undefined] = 0
    weights = model.working(parameter, rows)
    chances = expit(model.ties @ weights.T + offset)
    if parameter == "phi":
        chances **= model.problem.layout.lengths.mean()
    unknown = undefined | _is_aliased(rows, predictor.idle) | is_loose(weights, model.confounded)
    unknown |= np.ptp(chances, axis=0) > DISAGREEMENT
    loose, on_edge = is_loose(weights, model.flat), np.abs(chances[0] - 0.5) > 0.5 - EDGE
    status = np.select(
        [unknown, ~rows.any(axis=1), loose & on_edge, loose],
        [NOT_ESTIMABLE, FIXED, BOUNDARY, NOT_ESTIMABLE],
        OK,
    )
    return Linear(weights, offset, status)


def coefficients(model: FittedModel, parameter: str) -> Linear:
    """The coefficients of one parameter's formula, as RMark's betas."""
    predictor = model.predictors[parameter]
    rows = np.eye(len(predictor.columns))
    weights = model.working(parameter, rows)
    size = np.abs(predictor.idle) * np.linalg.norm(predictor.rows, axis=0)[:, None]
    aliased = (size > 1e-6).any(axis=1) | ~predictor.rows.any(axis=0)
    loose = aliased | is_loose(weights, model.confounded) | is_loose(weights, model.flat)
    spread = np.ptp(model.ties @ weights.T, axis=0)
    loose |= spread > 10 * DISAGREEMENT * np.linalg.norm(weights, axis=1)
    return Linear(weights, np.zeros(len(rows)), np.where(loose, NOT_ESTIMABLE, OK))


def interval_table(value: np.ndarray, se: np.ndarray, status: np.ndarray) -> pd.DataFrame:
    """Estimates with symmetric 95 % intervals."""
    columns = (value, se, value - Z_95 * se, value + Z_95 * se, status)
    return pd.DataFrame(dict(zip([*ESTIMATE, "status"], columns, strict=True)))


def rate_table(logit: np.ndarray, se: np.ndarray, status: np.ndarray) -> pd.DataFrame:
    """Rates, with errors by the delta method and intervals from the logit scale, as in MARK."""
    table = interval_table(logit, se, status)
    for name in ("value", "lower", "upper"):
        table[name] = expit(table[name].to_numpy())
    table["se"] *= table["value"] * (1 - table["value"])
    table["value"] = table["value"].where(status != BOUNDARY, table["value"].round())
    return table


def from_natural_scale(value: np.ndarray, se: np.ndarray, status: np.ndarray) -> pd.DataFrame:
    """As `rate_table`, given the rates themselves and their errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logit, spread = np.log(value) - np.log1p(-value), se / (value * (1 - value))
    return rate_table(logit, np.where(status == OK, spread, np.nan), status)


def rates(model: FittedModel, parameter: str, cells: Cells, c_hat: float) -> pd.DataFrame:
    """One model's rates in `cells`."""
    found = logits(model, parameter, cells)
    return rate_table(found.value(model), found.se(model, c_hat), found.status)


def averaged(tables: Sequence[pd.DataFrame], weights: np.ndarray) -> pd.DataFrame:
    """Rates averaged over the models that can estimate them, whose total weight is given too."""
    values, errors, status = (np.stack([x[c] for x in tables]) for c in ("value", "se", "status"))
    shares = weights[:, None] * (status != NOT_ESTIMABLE)
    total = shares.sum(axis=0)
    mean, se = np.full((2, len(total)), np.nan)
    for i in np.flatnonzero(total > 0):
        own = np.nan_to_num(errors[:, i])  # 0 on the boundary, as in MARK
        mean[i], se[i] = model_average(shares[:, i] / total[i], values[:, i], own)
    fixed = ((status == FIXED) | (shares == 0)).all(axis=0)
    # Models of next to no weight would move a rate just inside, with an interval of 0 to 1.
    inside = (shares * (status == OK)).sum(axis=0)
    on_edge = (inside <= _NEGLIGIBLE * total) & (np.abs(mean - mean.round()) <= _NEGLIGIBLE)
    overall = np.select([~(total > 0), fixed, on_edge], [NOT_ESTIMABLE, FIXED, BOUNDARY], OK)
    return from_natural_scale(np.clip(mean, 0, 1), se, overall).assign(weight=total)
