"""How the kinds of year follow one another: independently, or as a Markov chain."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from jaxdemog.analysis.matrices import inputs
from jaxdemog.analysis.matrices.checks import require_possible
from jaxdemog.analysis.matrices.structure import structure_of
from jaxdemog.core.errors import InputError
from jaxdemog.core.faults import first_true
from jaxdemog.core.names import position_of
from jaxdemog.io.matrices import Matrix, numbered_stages
from jaxdemog.io.options import ReadOptions
from jaxdemog.matrix.eigen import stable_stage
from jaxdemog.models.stages import amounts

# Thirds typed as 0.333 sum to 0.999.
_ROUNDING = 0.0051


@dataclasses.dataclass(frozen=True)
class Environment:
    """The long-run share of each kind of year, and the chance that kind `i` follows kind `j`."""

    probabilities: np.ndarray
    transitions: np.ndarray
    notes: tuple[str, ...] = ()

    @property
    def independent(self) -> bool:
        """Whether one year says nothing of the next."""
        return bool(np.allclose(self.transitions, self.probabilities[:, None], rtol=0, atol=1e-12))

    def years(self, steps: int, runs: int, random: np.random.Generator) -> np.ndarray:
        """The kind of each step of each run, already in the long-run shares at the first step."""
        kinds = len(self.probabilities)
        if self.independent:
            return random.choice(kinds, (steps, runs), p=self.probabilities).astype(np.int32)
        years = np.empty((steps, runs), np.int32)
        years[0] = random.choice(kinds, runs, p=self.probabilities)
        thresholds = np.cumsum(self.transitions, axis=0)[:-1]
        for step in range(1, steps):
            years[step] = (random.random(runs) >= thresholds[:, years[step - 1]]).sum(axis=0)
        return years


def environment(
    names: tuple[str, ...],
    probabilities: Any,
    transitions: Any,
    autocorrelation: float | None,
    read: ReadOptions | None,
) -> Environment:
    """The environment that a user described, checked."""
    if transitions is not None:
        if probabilities is not None or autocorrelation is not None:
            raise InputError(
                "transitions already fix how often each year comes and how years are correlated, "
                "so give no probabilities or autocorrelation with them."
            )
        given = inputs.unchecked(transitions, "transitions", read)
        chain = _chain(given, names)
        return Environment(np.asarray(stable_stage(chain)), chain, given.notes)
    shares = np.full(len(names), 1 / len(names))
    if probabilities is not None:
        shares = amounts(probabilities, names, "probabilities", "matrix")
        if abs(shares.sum() - 1) > _ROUNDING:
            raise InputError(f"the probabilities sum to {shares.sum():g}, not 1.")
        shares = shares / shares.sum()
    rho = 0.0 if autocorrelation is None else autocorrelation
    occurs = shares > 0
    lowest = max(-1.0, -shares[occurs].min() / max(1 - shares[occurs].min(), 1e-300))
    if not isinstance(rho, numbers.Real) or not lowest <= float(rho) < 1:
        raise InputError(
            f"with these probabilities, autocorrelation must be at least {lowest:.4g} and below 1, "
            f"not {rho!r}."
        )
    stays = float(rho) * np.where(occurs, np.eye(len(names)), shares[:, None])
    return Environment(shares, np.maximum(stays + (1 - float(rho)) * shares[:, None], 0))


def _chain(given: Matrix, names: tuple[str, ...]) -> np.ndarray:
    require_possible(given)
    if len(given.A) != len(names):
        raise InputError(
            f"{given.name} has {len(given.A)} rows, but there are {len(names)} matrices."
        )
    chain = given.A
    by_position = (numbered_stages(len(names)), tuple(str(i + 1) for i in range(len(names))))
    if given.stages not in by_position or set(given.stages) == set(names):
        order = np.argsort([position_of(name, names, "matrix") for name in given.stages])
        chain = chain[np.ix_(order, order)]
    totals = chain.sum(axis=0)
    if (column := first_true(np.abs(totals - 1) > _ROUNDING)) is not None:
        by_row = np.allclose(chain.sum(axis=1), 1, atol=_ROUNDING)
        raise InputError(
            f"{given.name}: the column of {names[column]!r} sums to {totals[column]:g}, not 1. "
            "Each column is this year's kind and each row next year's"
            + (", so transpose it." if by_row else ".")
        )
    if not structure_of(chain).irreducible:
        raise InputError(
            f"{given.name}: some kinds of year never lead to some others, so there is no one "
            "long run. Leave out those that do not recur."
        )
    return np.asarray(chain / totals)
