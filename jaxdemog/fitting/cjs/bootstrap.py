"""MARK's deviance, and its parametric bootstrap test of fit."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxdemog.fitting.cjs.dataset import Dataset
from jaxdemog.fitting.cjs.estimate import FittedModel
from jaxdemog.fitting.cjs.likelihood import Layout, Tally, chances, negative_log_likelihood, tally
from jaxdemog.fitting.cjs.search import pulled_back
from jaxdemog.fitting.cjs.variables import classes
from jaxdemog.inference.minimise import minimise

_TOLERANCE = 1e-6  # of a refit's log L; deviances are compared to three decimals
_MOST_ROUNDS = 100
# Replicates are refitted in one batch, unless that would hold more numbers than this at once.
_BATCH_NUMBERS = 20_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Bootstrap:
    """A model's deviance, beside those of data simulated from it."""

    model: str
    observed: float
    deviances: np.ndarray = dataclasses.field(repr=False)
    unconverged: int

    @property
    def p_value(self) -> float:
        """The share of simulated deviances that are as large as the observed one."""
        return float(np.mean(self.deviances >= self.observed - 10 * _TOLERANCE))

    @property
    def c_hat(self) -> float:
        """The observed deviance over the mean simulated one; NaN if the model is saturated."""
        mean = float(self.deviances.mean())
        return self.observed / mean if mean > 100 * _TOLERANCE else np.nan

    def summary(self) -> dict[str, object]:
        return {
            "model": self.model,
            "replicates": len(self.deviances),
            "deviance": self.observed,
            "mean_simulated": float(self.deviances.mean()),
            "p_value": self.p_value,
            "c_hat": self.c_hat,
        }


def _strata(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Animals that the saturated model treats alike: of one group, cohort and set of dots."""
    dots = data.surveyed.T[~data.surveyed.all(axis=0)]
    return classes([data.crossed_groups.codes, data.first, *dots], len(data.count))


def _split_log_likelihood(some: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The binomial log-likelihood of `some` out of `total`, at its maximum."""
    parts = np.stack([some, total - some])
    return np.sum(parts * np.log(np.maximum(parts, 1) / np.maximum(total, 1)), axis=0)


def saturated_neg2_log_likelihood(data: Dataset) -> float:
    """-2 log L when each history has its own chance within its stratum.

    Taking the histories an occasion at a time gives the same multinomial as MARK's, and also lets
    an animal that was not released drop out.
    """
    past, _ = _strata(data)
    log_likelihood = 0.0
    for at_risk, seen in zip(data.at_risk.T, data.seen.T[1:], strict=True):
        animals = np.abs(data.count) * at_risk
        split = _split_log_likelihood(np.bincount(past, animals * seen), np.bincount(past, animals))
        log_likelihood += split.sum()
        past, _ = classes([past, seen], len(past))
    return -2 * log_likelihood


def simulate(
    model: FittedModel, data: Dataset, n: int, random: np.random.Generator
) -> tuple[Tally, np.ndarray]:
    """Tallies of `n` data sets with the observed first releases, and their saturated -2 log L.

    Animals with the same history so far move as one bundle, split by binomial draws. Recaptured
    animals are removed at the rate observed on that occasion.
    """
    problem = model.problem
    survive, see = chances(model.point, problem.layout)
    stratum, examples = _strata(data)
    sizes = np.bincount(stratum, np.abs(data.count)).astype(np.int64)
    recaptured = data.seen[:, 1:] & data.at_risk
    kept_on = np.column_stack([data.at_risk[:, 1:], np.ones(len(stratum), bool)])
    weights = np.abs(data.count)
    removal = weights @ (recaptured & ~kept_on) / np.maximum(weights @ recaptured, 1)

    shape = (n, *problem.marked.shape)
    released = np.broadcast_to(problem.marked, shape).copy()
    returned, seen, saturated = np.zeros(shape), np.zeros(shape), np.zeros(n)
    bundles = np.zeros((5, 0), np.int64)
    for t in range(shape[1]):
        new = np.flatnonzero(data.first[examples] == t)
        arrivals = np.broadcast_arrays(
            np.arange(n)[:, None], problem.profile[examples[new]], t, sizes[new], sizes[new]
        )
        bundles = np.hstack([bundles, np.reshape(arrivals, (5, -1))])
        replicate, profile, last_seen, size, alive = bundles
        alive = random.binomial(alive, survive[t, profile])
        found = random.binomial(alive, see[t, profile])
        freed = found - random.binomial(found, removal[t]) if removal[t] else found
        saturated -= 2 * np.bincount(replicate, _split_log_likelihood(found, size), n)
        np.add.at(seen[:, t], (replicate, profile), 1.0 * found)
        np.add.at(returned, (replicate, last_seen, profile), 1.0 * found)
        if t + 1 < shape[1]:
            np.add.at(released[:, t + 1], (replicate, profile), 1.0 * freed)
        missed = np.stack([replicate, profile, last_seen, size - found, alive - found])
        again = np.stack([replicate, profile, np.full_like(profile, t + 1), freed, freed])
        bundles = np.hstack([missed[:, size > found], again[:, freed > 0]])
    return tally(released, returned, seen), saturated


@jax.jit
def refit(start: Array, layout: Layout, counts: Tally) -> tuple[Array, Array]:
    """-2 log L at the maximum for each of a batch of tallies, and whether it converged."""

    def one(own: Tally) -> tuple[Array, Array]:
        end = minimise(
            negative_log_likelihood,
            start,
            (layout, own),
            tolerance=_TOLERANCE,
            max_rounds=_MOST_ROUNDS,
        )
        return 2 * end.value, end.converged

    return jax.vmap(one)(counts)


def run_bootstrap(model: FittedModel, data: Dataset, n: int, seed: int) -> Bootstrap:
    """Simulate `n` data sets from a model without individual covariates, and refit it to each."""
    problem, random = model.problem, np.random.default_rng(seed)
    bundles = min(np.abs(data.count).sum(), len(_strata(data)[1]) * 2 ** len(data.intervals))
    each = max(problem.size * (problem.marked.size + problem.size), 5 * int(bundles))
    batches = -(-n // max(_BATCH_NUMBERS // each, 1))
    start = pulled_back(problem, model.point)
    deviances, converged = [], []
    for _ in range(batches):
        counts, saturated = simulate(model, data, -(-n // batches), random)
        fitted, done = refit(start, problem.layout, counts)
        deviances.append(np.asarray(fitted) - saturated)
        converged.append(np.asarray(done))
    return Bootstrap(
        model.name,
        model.neg2_log_likelihood - saturated_neg2_log_likelihood(data),
        np.concatenate(deviances)[:n],
        int(np.sum(~np.concatenate(converged)[:n])),
    )
