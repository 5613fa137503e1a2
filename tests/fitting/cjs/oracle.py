"""The conventions of MARK and U-CARE, from their definitions, on histories as text.

Where the reference data are present, `test_against_mark.py` holds these to the programs' answers.
"""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import optimize, stats

from tests.fitting.cjs.helpers import chance_by_enumeration, expit

Z = stats.norm.ppf(0.975)


def tallied(table, group=None):
    """Numbers of animals by group, history, and whether they were lost on their last capture."""
    table, animals = pd.DataFrame(table), Counter()
    for row in table.to_dict("records"):
        count = row.get("freq", 1)
        animals[row.get(group), row["ch"], count < 0] += abs(count)
    return {key: n for key, n in animals.items() if n and "1" in key[1][:-1]}


def terms(formula, n_intervals, shift=0, **covariates):
    """A row of the design, from an animal's group and first occasion, and the interval.

    `shift` is 1 for recapture, which belongs to the occasion that ends the interval.
    """

    def row(group, first, t):
        columns = {
            "1": [],
            "time": [t == i for i in range(1, n_intervals)],
            "Time": [t],
            "age": [t - first == i for i in range(1, n_intervals)],
            "ageclass": [t > first],
            "sex": [str(group).lower().startswith("m")],
            **{name: [values[t + shift]] for name, values in covariates.items()},
        }
        return [1, *(x for name in formula.lstrip("~").split("+") for x in columns[name])]

    return row


def releases(animals):
    """The sample size in AICc: every release that could have been followed by a recapture."""
    return sum(
        n * (history.rstrip("0.") if lost else history)[:-1].count("1")
        for (_, history, lost), n in animals.items()
    )


def saturated(animals):
    """-2 log L of a multinomial in each group and cohort. Losses on capture are not modelled."""

    def sharing(group, start):
        return sum(n for (g, x, _), n in animals.items() if g == group and x.startswith(start))

    total = 0.0
    for (group, history, lost), n in animals.items():
        total += n * np.log(n / sharing(group, history[: history.index("1") + 1]))
        if lost:
            caught = sharing(group, history.rstrip("0"))
            total -= stats.binom.logpmf([1, 0], 1, n / caught).clip(-1e300) @ [n, caught - n]
    return -2 * total


def slopes(function, point, step):
    nudges = step * np.eye(len(point))
    return np.array([function(point + x) - function(point - x) for x in nudges]) / (2 * step)


def fit(animals, phi, p, lengths=1):
    """A model's line in MARK's table, its coefficients, and their covariance."""
    counts, intervals = np.array([*animals.values()]), range(len(next(iter(animals))[1]) - 1)
    survival, recapture = (
        np.array([[row(g, x.index("1"), t) for t in intervals] for g, x, _ in animals], float)
        for row in (phi, p)
    )
    split, size = survival.shape[2], survival.shape[2] + recapture.shape[2]

    def log_chances(beta):
        survive, see = expit(survival @ beta[:split]) ** lengths, expit(recapture @ beta[split:])
        rates = zip(animals, survive.tolist(), see.tolist(), strict=True)
        return np.log([chance_by_enumeration(x, s, r, lost) for (_, x, lost), s, r in rates])

    def loss(beta):
        return -counts @ log_chances(beta)

    best = optimize.minimize(loss, np.zeros(size), jac="3-point", options={"gtol": 1e-6})
    # What could be estimated at ordinary values counts, wherever the estimate happens to lie.
    ordinary = np.random.default_rng(0).normal(0, 0.2, size)
    k, n = np.linalg.matrix_rank(slopes(log_chances, ordinary, 1e-5), 1e-6), releases(animals)
    curvature = slopes(lambda beta: slopes(loss, beta, 1e-3), best.x, 1e-3)
    return SimpleNamespace(
        line={
            "n_parameters": k,
            "neg2_log_likelihood": 2 * best.fun,
            "aicc": 2 * best.fun + 2 * k * n / (n - k - 1),
            "deviance": 2 * best.fun - saturated(animals),
        },
        beta=best.x,
        covariance=np.linalg.pinv(curvature, 1e-7),
    )


def coefficients(model):
    se = np.sqrt(np.diag(model.covariance))
    return np.column_stack([model.beta, se, model.beta - Z * se, model.beta + Z * se])


def with_interval(value, se):
    """A rate and its error, with the interval that is symmetric on the logit scale."""
    odds, factor = value / (1 - value), np.exp(Z * se / (value * (1 - value)))
    return [value, se, odds / (odds + factor), odds / (odds + 1 / factor)]


def rate(model, row):
    """The rate whose logit is ``row @ beta``, with its error by the delta method."""
    value = expit(row @ model.beta)
    return with_interval(value, value * (1 - value) * np.sqrt(row @ model.covariance @ row))


def averaged(weights, values, errors):
    mean = np.average(values, weights=weights)
    variance = np.average(np.square(errors) + np.square(values - mean), weights=weights)
    return with_interval(mean, np.sqrt(variance))


def _is_thin(table):
    return stats.contingency.expected_freq(table).min() < 2 - 1e-9


def _component(table):
    """A table's chi-square, its degrees of freedom and its signed root, to three decimals."""
    if not table.sum(axis=1).all():
        return 0, 0, 0
    while table.shape[1] > 2 and _is_thin(table):
        table = np.add.reduceat(table, range(table.shape[1] - 1), axis=1)
        table = table if table[:, 0].sum() >= table[:, -1].sum() else np.fliplr(table)
    if table.shape[1] < 2 or not table.sum(axis=0).all():
        return 0, 0, 0
    if _is_thin(table):
        statistic = stats.chi2.isf(stats.fisher_exact(table).pvalue, 1)
    else:
        statistic = stats.chi2_contingency(table, correction=False).statistic
    statistic, sign = round(statistic, 3), np.sign(round(np.linalg.det(table[:, :2])))
    return statistic, table.shape[1] - 1, round(sign * statistic**0.5, 3)


def goodness_of_fit(animals):
    """Tests 2 and 3 of one group: the statistic, degrees of freedom, P and signed statistic."""
    last, parts = len(next(iter(animals))[1]) - 1, {"3.SR": [], "3.SM": [], "2.CT": [], "2.CL": []}
    for t in range(1, last):
        # By the wait for the next sighting. Test 3 has old and new; test 2, missed and seen.
        three, two = np.zeros((2, 2, last - t), int)
        never = [0, 0]
        for (_, history, lost), n in animals.items():
            seen, old, wait = history[t] == "1", "1" in history[:t], history[t + 1 :].find("1")
            if seen and wait >= 0:
                three[1 - old, wait] += n
            if seen and wait < 0 and not lost:
                never[1 - old] += n
            if (seen or old) and wait >= 0:
                two[int(seen), wait] += n
        parts["3.SR"].append(_component(np.column_stack([three.sum(axis=1), never])))
        parts["3.SM"].append(_component(three))
        if t < last - 1:
            parts["2.CT"].append(_component(np.add.reduceat(two, [0, 1], axis=1)))
        if t < last - 2:
            parts["2.CL"].append(_component(two[:, 1:]))
    parts["overall"] = [part for test in parts.values() for part in test]
    totals = {}
    for test, found in parts.items():
        statistic, df, signed = np.sum(found, axis=0)
        signed = signed / len(found) ** 0.5 if df and test in ("3.SR", "2.CT") else np.nan
        totals[test] = [statistic, df, stats.chi2.sf(statistic, df) if df else 1, signed]
    return totals
