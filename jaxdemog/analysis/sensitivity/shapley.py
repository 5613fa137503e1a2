"""Shapley effects: shares of an output's variance that sum to 1, even for correlated parameters.

Each sample redraws the parameters one after another, in an order of its own, each time given those
that remain. A parameter is credited with what its turn adds to half the squared change in the
output (Song, Nelson & Staum 2016).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxdemog.analysis.loading import Studied, as_studied
from jaxdemog.analysis.sensitivity.results import ShapleyResult
from jaxdemog.analysis.sensitivity.sobol import warn_of_doubts
from jaxdemog.analysis.sensitivity.study import Failed, Study, Sums, by_output, design_of, spread
from jaxdemog.analysis.sensitivity.sums import Summing
from jaxdemog.core.errors import InputError
from jaxdemog.engine.prepared import PreparedSweep
from jaxdemog.engine.workers import Progress
from jaxdemog.matrix.roots import solve_small
from jaxdemog.models.dependence import Copula, Source
from jaxdemog.models.distributions import Normal
from jaxdemog.outputs.requests import OutputsLike

MOST_PARAMETERS, MOST_CORRELATED = 60, 10


def shapley(
    model: Studied,
    n: int | None = None,
    outputs: OutputsLike | None = None,
    *,
    samples: int | None = None,
    parameters: Mapping[Any, Any] | None = None,
    correlations: Mapping[tuple[str, str], float] | None = None,
    failed: Failed = None,
    seed: int = 0,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> ShapleyResult:
    """Each parameter's fair share of an output's variance. The arguments are those of `sobol`.

    For `k` parameters this takes ``n (k + 1)`` evaluations. Draws from a fit, and shares that sum
    to 1, cannot be redrawn one at a time, so each such set has one share.

    >>> from jaxdemog import Uniform
    >>> ranges = {"a": Uniform(0, 1), "b": Uniform(0, 1)}
    >>> result = shapley(lambda a, b: a + 2 * b, 2**14, parameters=ranges)
    >>> round(result.shapley["output"]["b"].value, 2)
    0.8
    """
    design = design_of(n, samples, seed)
    sweep = PreparedSweep(as_studied(model, parameters, correlations), design, outputs)
    study, sources = _Shapley(sweep, design, failed), sweep.model.sources
    groups = {" + ".join(names): names for source in sources for names in _players(source)}
    if len(groups) > MOST_PARAMETERS or max(len(_players(s)) for s in sources) > MOST_CORRELATED:
        raise InputError(
            f"Shapley effects take at most {MOST_PARAMETERS} parameters, and {MOST_CORRELATED} "
            "that are correlated with each other. Use Sobol indices with groups."
        )
    if any(len(names) > 1 for names in groups.values()):
        study.notes.append(
            "Draws from a fit, and shares of one whole, do not say what one would be if the others "
            "were known. So no honest share can be given to each alone."
        )
    found = study.run(scheduler, progress)
    warn_of_doubts(found, ["shapley"], sweep.outputs, len(design))
    return ShapleyResult(
        study, groups, found, {"shapley": by_output(found["shapley"], sweep.outputs, list(groups))}
    )


def _players(source: Source) -> list[tuple[str, ...]]:
    return [(name,) for name in source.names] if isinstance(source, Copula) else [source.names]


@dataclasses.dataclass(frozen=True)
class _InTurn:
    """The parameters after each turn, and the turn at which each player is redrawn."""

    sources: tuple[Source, ...]
    names: tuple[str, ...]

    def __call__(self, u: Sequence[Array]) -> tuple[list[list[Array]], list[Array]]:
        k = len(self.names)
        first, fresh, order = (dict(zip(self.names, u[i * k :], strict=False)) for i in range(3))
        keys = {names[0]: order[names[0]] for source in self.sources for names in _players(source)}
        turn = {name: sum(other < key for other in keys.values()) for name, key in keys.items()}
        points: list[dict[str, Array]] = [{} for _ in range(len(keys) + 1)]
        for source in self.sources:
            turns = jnp.stack([turn[names[0]] for names in _players(source)])
            both = [[given[name] for name in source.names] for given in (first, fresh)]
            states = (
                _redrawn(source, both[0], both[1], turns)
                if isinstance(source, Copula)
                else [*map(source.draw, both)]
            )
            for done, point in enumerate(points):
                count = jnp.sum(turns < done, axis=0)
                for name, *values in zip(source.names, *states, strict=True):
                    point[name] = jnp.select([count == i for i in range(len(values))], values)
        return [[point[name] for name in self.names] for point in points], [
            jnp.asarray(t, float) for t in turn.values()
        ]


def _redrawn(
    copula: Copula, first: list[Array], fresh: list[Array], turns: Array
) -> list[list[Array]]:
    """The values with none, one, two and so on of them drawn again, given the rest."""
    matrix, count = np.array(copula.correlation), len(first)
    z, other = (
        jnp.asarray(np.linalg.cholesky(matrix)) @ jnp.stack([Normal(0, 1)._draw(x) for x in u])
        for u in (first, fresh)
    )
    ranks, states = jnp.sum(turns[:, None] > turns, axis=1), []
    for done in range(count + 1):
        kept = ranks >= done
        among_kept = jnp.where(kept[:, None] & kept, matrix[..., None], np.eye(count)[..., None])
        scores = jnp.where(kept, z, other + matrix @ solve_small(among_kept, kept * (z - other)))
        states.append([m._draw(ndtr(x)) for m, x in zip(copula.marginals, scores, strict=True)])
    return states


def _sums(values: Array, drawn: Any) -> dict[str, Array]:
    gains, turns = jnp.diff((values - values[0]) ** 2, axis=0), jnp.stack(drawn[1])
    own = turns[:, None] == jnp.arange(len(gains))[:, None]
    ends = values[jnp.array([0, -1])]
    credits = jnp.einsum("ptr,tor->po", own.astype(values.dtype), gains)
    return {
        "values": ends.sum(axis=(0, 2)),
        "squares": (ends**2).sum(axis=(0, 2)),
        "credits": credits,
    }


class _Shapley(Study):
    def drawing(self) -> tuple[Callable[..., Any], int]:
        return _InTurn(self.sweep.model.sources, self.sweep.varying), 3

    def points(self, drawn: Any) -> list[Sequence[Any]]:
        return list(drawn[0])

    def summing(self) -> Summing:
        return _sums

    def statistics(self, sums: Sums) -> Sums:
        (mean, variance), whole = spread(sums, 2), sums["credits"].sum(axis=0)
        varies = variance > (1e-13 * (self.centre + mean)) ** 2
        shares = sums["credits"] / np.where(varies, whole, np.nan)
        return {"mean": self.centre + mean, "sd": np.sqrt(variance), "shapley": shares}
