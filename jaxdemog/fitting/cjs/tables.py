"""The tables of a set of fitted models, and their joint draws."""

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxdemog.fitting.cjs import rates
from jaxdemog.fitting.cjs.cells import distinct_cells
from jaxdemog.fitting.cjs.design import Predictor
from jaxdemog.fitting.cjs.estimate import FittedModel
from jaxdemog.fitting.cjs.goodness import chi_square_tail
from jaxdemog.fitting.cjs.search import EDGE
from jaxdemog.fitting.cjs.variables import PARAMETERS, Cells
from jaxdemog.inference.estimates import generator, normal_draws


def labelled_rates(
    models: Sequence[FittedModel],
    parameter: str,
    c_hat: float,
    given: Mapping[str, np.ndarray],
    weights: np.ndarray | None = None,
) -> pd.DataFrame:
    """The rates of the one model, or with `weights` the average of several."""
    cells, labels = distinct_cells([x.predictors[parameter].coding for x in models], given)
    found = [rates.rates(model, parameter, cells, c_hat) for model in models]
    table = found[0] if weights is None else rates.averaged(found, weights)
    return _beside(labels, table)


def _beside(labels: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    taken = {*table.columns, "parameter", "model"}
    labels = labels.rename(columns=lambda name: f"{name}_" if name in taken else name)
    return pd.concat([labels, table], axis=1)


def stacked(tables: Mapping[str, pd.DataFrame], key: str = "parameter") -> pd.DataFrame:
    """One table, with the labels that apply to any part of it before the estimates."""
    joined = pd.concat(tables, names=[key]).reset_index(0).reset_index(drop=True)
    first = next(iter(tables.values()))
    last = list(first.columns[list(first.columns).index("value") :])
    return joined[[name for name in joined.columns if name not in last] + last]


def coefficient_table(model: FittedModel, c_hat: float) -> pd.DataFrame:
    """The coefficients on the logit scale."""
    tables = {}
    for parameter, predictor in model.predictors.items():
        found = rates.coefficients(model, parameter)
        tables[parameter] = rates.interval_table(
            found.value(model), found.se(model, c_hat), found.status
        )
        tables[parameter].insert(0, "term", pd.Series(predictor.columns, dtype=str))
    return stacked(tables)


def product_table(model: FittedModel, c_hat: float) -> pd.DataFrame:
    """Products of rates that can be estimated, where their factors cannot."""
    codings = [predictor.coding for predictor in model.predictors.values()]
    data = codings[0].variables.data
    cells, labels = distinct_cells(codings, {})
    lost = rates.logits(model, "phi", cells).status == rates.NOT_ESTIMABLE
    rows, found = [], []
    for row in np.flatnonzero(lost) if not cells.given else ():
        product = _shortest_product(model, cells.animal[row], cells.interval[row])
        if product:
            n_survivals, with_recapture, value, gradient = product
            spanned = data.occasions[cells.interval[row] :][: n_survivals + 1]
            factors = [f"phi {x}" for x in spanned[:-1]] + [f"p {spanned[-1]}"] * with_recapture
            se = value * np.linalg.norm(gradient @ model.root) * np.sqrt(c_hat)
            rows.append(row)
            found.append((" x ".join(factors), value, se))
    names, values, errors = (np.array([x[i] for x in found]) for i in range(3))
    table = rates.from_natural_scale(values, errors, np.full(len(rows), rates.OK))
    labels = labels.drop(columns="occasion", errors="ignore").iloc[rows].reset_index(drop=True)
    return _beside(labels.assign(product=names), table.drop(columns="status"))


def _shortest_product(
    model: FittedModel, animal: int, start: int
) -> tuple[int, bool, float, np.ndarray] | None:
    """The survivals in it, whether a recapture ends it, its value and the gradient of its log."""
    lengths = model.problem.layout.lengths[start:]
    cells = Cells(np.full(len(lengths), animal), start + np.arange(len(lengths)))
    phi, p = (rates.logits(model, parameter, cells) for parameter in PARAMETERS)
    # Each is (intervals, equally good fits), the model's own first.
    survive, see = (rates.expit(x.weights @ model.ties.T + x.offset[:, None]) for x in (phi, p))
    value, gradient = np.ones(len(model.ties)), np.zeros_like(model.point)
    for t, length in enumerate(lengths):
        if phi.status[t] != rates.NOT_ESTIMABLE:
            break
        value = value * survive[t] ** length
        gradient = gradient + length * (1 - survive[t, 0]) * phi.weights[t]
        with_recapture = (True, value * see[t], gradient + (1 - see[t, 0]) * p.weights[t])
        for ends_seen, whole, slope in ((False, value, gradient), with_recapture):
            is_product = p.status[t] == rates.NOT_ESTIMABLE if ends_seen else t > 0
            is_steady = np.ptp(whole) < rates.DISAGREEMENT and EDGE < whole[0] < 1 - EDGE
            if is_product and is_steady and not rates.is_loose(slope[None], model.flat)[0]:
                return t + 1, ends_seen, whole[0], slope
    return None


def likelihood_ratio_table(models: Sequence[FittedModel], c_hat: float) -> pd.DataFrame:
    """A test for each pair of which one is a special case of the other."""
    known: dict[tuple[Predictor, Predictor], bool] = {}

    def contains(general: Predictor, special: Predictor) -> bool:
        if (general, special) not in known:
            known[general, special] = general is special or general.contains(special)
        return known[general, special]

    rows = []
    for null, other in itertools.combinations(sorted(models, key=lambda x: x.n_parameters), 2):
        df = other.n_parameters - null.n_parameters
        if df and all(contains(other.predictors[x], null.predictors[x]) for x in PARAMETERS):
            statistic = max(null.neg2_log_likelihood - other.neg2_log_likelihood, 0) / c_hat
            rows.append((null.name, other.name, statistic, df, chi_square_tail(statistic, df)))
    return pd.DataFrame(rows, columns=["null", "alternative", "chi_square", "df", "p_value"])


def joint_draws(model: FittedModel, c_hat: float, n: int, seed: int) -> dict[str, np.ndarray]:
    """Rates and coefficients, drawn together from the normal approximation on the logit scale."""
    points = normal_draws(model.point, c_hat * model.root @ model.root.T, n, generator(seed))
    columns: dict[str, np.ndarray] = {}

    def add(words: Sequence[str], values: np.ndarray) -> None:
        name = stem = "_".join(re.findall(r"[^\W_]+", " ".join(words)))
        for copy in itertools.count(2):
            if name not in columns:
                break
            name = f"{stem}_{copy}"
        columns[name] = values

    for parameter, predictor in model.predictors.items():
        cells, labels = distinct_cells([predictor.coding], {})
        labels = labels.drop(columns=list(cells.given))
        found = rates.logits(model, parameter, cells)
        held = rates.rates(model, parameter, cells, c_hat)["value"]
        for i in np.flatnonzero(found.status != rates.NOT_ESTIMABLE):
            own = [x * (x in ("age", "cohort")) + " " + labels[x][i] for x in labels.columns]
            drawn = rates.expit(points @ found.weights[i])
            add([parameter, *own], drawn if found.status[i] == rates.OK else np.full(n, held[i]))
    for parameter, predictor in model.predictors.items():
        found = rates.coefficients(model, parameter)
        for i in np.flatnonzero(found.status == rates.OK):
            add(["beta", parameter, predictor.columns[i]], points @ found.weights[i])
    for name, (mean, sd) in standardization(model).items():
        add([name, "mean"], np.full(n, mean))
        add([name, "sd"], np.full(n, sd))
    return columns


def standardization(model: FittedModel) -> dict[str, tuple[float, float]]:
    """The mean and standard deviation of each standardised covariate."""
    found: dict[str, tuple[float, float]] = {}
    for parameter, predictor in model.predictors.items():
        for atom, scale in predictor.coding.scaling.items():
            # A covariate that changes over time is taken on different occasions for phi and p.
            differs = found.get(str(atom), scale) != scale
            found[f"{atom} in {parameter}" if differs else str(atom)] = scale
    return found
