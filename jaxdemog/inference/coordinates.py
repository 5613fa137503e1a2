"""A model's uncertain parameters as unbounded coordinates, with their prior density."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtr, ndtri

from jaxdemog.core.errors import InputError
from jaxdemog.inference.bounds import Bounds
from jaxdemog.inference.likelihoods import normal
from jaxdemog.models.dependence import Copula, Draws, Shares
from jaxdemog.models.distributions import Beta, Distribution, Integer, Normal
from jaxdemog.models.inputs import Inputs

_KNOTS = np.linspace(-4, 4, 33)  # normal scores at which a column of draws is read


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_score(marginal: Distribution, z: Array) -> Array:
    return marginal._draw(jax.scipy.special.ndtr(z))


@_at_score.defjvp
def _slope(marginal: Distribution, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x = _at_score(marginal, primals[0])
    return x, jnp.exp(normal(primals[0], 0, 1.0) - marginal.log_density(x)) * tangents[0]


def _smoothed(quantiles: np.ndarray, z: Array) -> Array:
    """The quantile at a score, as a staircase whose steps are rounded until they vanish."""
    steps = jax.nn.sigmoid(8 * (z - (_KNOTS[1:] + _KNOTS[:-1]) / 2))
    return quantiles[0] + jnp.sum(np.diff(quantiles) * steps)


class Coordinates:
    """Each coordinate has an independent prior, one of `priors`.

    A lone parameter is its own. Shares are the breaks of a stick. Correlated parameters and a
    table's draws are mixed from standard normal scores.
    """

    def __init__(self, model: Inputs) -> None:
        self.priors: list[Distribution] = []
        self._parts: list[tuple[tuple[str, ...], slice, Callable[[Array], Any]]] = []
        self.names = [name for source in model.sources for name in source.names]
        for source in model.sources:
            marginals: list[Any] = [model.parameters[name] for name in source.names]
            if whole := [n for n in source.names if isinstance(model.parameters[n], Integer)]:
                raise InputError(
                    f"{whole[0]} takes whole values, which cannot be estimated. Hold it with "
                    f"--set {whole[0]}=VALUE, or give it a uniform range."
                )
            rule: Callable[[Array], Any] = list
            priors = marginals
            if isinstance(source, Shares):
                c = source.concentrations
                priors, rule = [Beta(c[i], sum(c[i + 1 :])) for i in range(len(c) - 1)], _pieces
            elif isinstance(source, Copula | Draws):
                priors, rule = [Normal(0, 1)] * len(marginals), _mixing(source)
            place = slice(len(self.priors), len(self.priors) + len(priors))
            self._parts.append((source.names, place, rule))
            self.priors += priors
        self.bounds = Bounds(*np.array([prior.bounds for prior in self.priors]).T)

    def values(self, free: Array) -> tuple[dict[str, Array], Array]:
        """The parameters, and the log prior density of the coordinates."""
        x, slopes = jax.jvp(self.bounds.constrain, (free,), (jnp.ones_like(free),))
        density = jnp.sum(jnp.log(jnp.abs(slopes)))
        for kind in {type(prior): None for prior in self.priors}:  # together, which compiles faster
            places = np.flatnonzero([type(prior) is kind for prior in self.priors])
            arguments = np.transpose([list(vars(self.priors[i]).values()) for i in places])
            density += jnp.sum(kind._unchecked(*arguments).log_density(x[places]))
        values: dict[str, Array] = {}
        for names, place, rule in self._parts:
            values |= zip(names, rule(x[place]), strict=True)
        return values, density


def _pieces(breaks: Array) -> Array:
    return jnp.append(breaks, 1) * jnp.append(1, jnp.cumprod(1 - breaks))


def _mixing(source: Copula | Draws) -> Callable[[Array], list[Array]]:
    if isinstance(source, Copula):
        correlation = np.array(source.correlation)
        rules = [functools.partial(_at_score, marginal) for marginal in source.marginals]
    else:
        ranks = pd.DataFrame(np.transpose(source.columns)).rank()
        correlation = ndtri(ranks / (len(ranks) + 1)).corr().fillna(0).to_numpy()
        rules = [functools.partial(_smoothed, np.quantile(x, ndtr(_KNOTS))) for x in source.columns]
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return lambda x: [rule(z) for rule, z in zip(rules, root @ x, strict=True)]
