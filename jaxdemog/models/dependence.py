"""Where uncertain parameters come from: alone, or in groups that vary together.

A source turns one uniform number for each of its names into their values. Sources are independent
of each other, which is what a variance-based sensitivity study needs to know.
"""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdemog.core.errors import InputError, one_of, real_number
from jaxdemog.models.distributions import Beta, Distribution, Normal


class Source(Protocol):
    """Parameters that are drawn together. Its ``repr`` identifies it in a stored result."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def draw(self, uniforms: Sequence[Array]) -> list[Array]: ...


@dataclasses.dataclass(frozen=True)
class Single:
    """One parameter, independent of the rest."""

    names: tuple[str]
    distribution: Distribution

    def draw(self, uniforms: Sequence[Array]) -> list[Array]:
        return [self.distribution._draw(uniforms[0])]


@dataclasses.dataclass(frozen=True)
class Dirichlet:
    """Shares that sum to 1, with these concentrations: counts observed, for instance.

    Give it for a tuple of names: ``parameters={("stay", "grow", "die"): Dirichlet([12, 5, 3])}``.
    """

    concentrations: Sequence[float]

    def __post_init__(self) -> None:
        if not isinstance(self.concentrations, list | tuple | np.ndarray):
            raise InputError("Dirichlet takes a list of concentrations, one for each share.")
        values = tuple(real_number("a concentration", c) for c in self.concentrations)
        if len(values) < 2 or min(values) <= 0:
            raise InputError("Dirichlet needs two or more concentrations, each above 0.")
        object.__setattr__(self, "concentrations", values)


@dataclasses.dataclass(frozen=True)
class Shares:
    """Dirichlet shares, drawn by breaking a stick."""

    names: tuple[str, ...]
    concentrations: tuple[float, ...]

    def marginals(self) -> dict[str, Beta]:
        total = sum(self.concentrations)
        return {n: Beta(c, total - c) for n, c in zip(self.names, self.concentrations, strict=True)}

    def draw(self, uniforms: Sequence[Array]) -> list[Array]:
        rest, shares = jnp.ones_like(uniforms[0]), []
        for i, concentration in enumerate(self.concentrations[:-1]):
            part = Beta(concentration, sum(self.concentrations[i + 1 :]))._draw(uniforms[i])
            shares.append(rest * part)
            rest = rest * (1 - part)
        return [*shares, rest]


@dataclasses.dataclass(frozen=True)
class Copula:
    """Parameters that keep their own distributions, with correlated normal scores."""

    names: tuple[str, ...]
    marginals: tuple[Distribution, ...]
    correlation: tuple[tuple[float, ...], ...]

    def draw(self, uniforms: Sequence[Array]) -> list[Array]:
        scores = [Normal(0, 1)._draw(u) for u in uniforms]
        values = []
        for weights, marginal in zip(
            np.linalg.cholesky(self.correlation), self.marginals, strict=True
        ):
            z = sum(w * score for w, score in zip(weights, scores, strict=True) if w)
            values.append(marginal._draw(0.5 * lax.erfc(-z * 0.5**0.5)))
        return values


def copulas(
    correlations: Mapping[tuple[str, str], float], free: Mapping[str, Distribution]
) -> list[Copula]:
    """One copula for each set of the `free` parameters that the `correlations` connect."""
    names = list(free)
    matrix = np.eye(len(names))
    group = np.arange(len(names))
    seen = set()
    for pair, value in correlations.items():
        if not (isinstance(pair, tuple) and len(pair) == len(set(pair)) == 2):
            raise InputError(f"a correlation is between two different parameters, not {pair!r}.")
        i, j = (names.index(one_of("parameter with its own distribution", n, names)) for n in pair)
        what = f"the correlation of {pair[0]} and {pair[1]}"
        if frozenset(pair) in seen:
            raise InputError(f"{what} is given twice.")
        seen.add(frozenset(pair))
        if not -1 < real_number(what, value) < 1:
            raise InputError(f"{what} must be between -1 and 1, exclusive, not {value:g}.")
        if value:
            matrix[i, j] = matrix[j, i] = value
            group[group == group[j]] = group[i]
    found = []
    for label in dict.fromkeys(group):
        members = np.flatnonzero(group == label)
        if len(members) == 1:
            continue
        block, joined = matrix[np.ix_(members, members)], tuple(names[i] for i in members)
        if np.linalg.eigvalsh(block)[0] < 1e-12:
            raise InputError(
                f"the correlations among {', '.join(joined)} contradict each other: no joint "
                "distribution has them all. Pairs that are not given count as 0."
            )
        found.append(
            Copula(joined, tuple(map(free.__getitem__, joined)), tuple(map(tuple, block.tolist())))
        )
    return found


class Empirical(Distribution):
    """The marginal distribution of one column of draws."""

    def __init__(self, values: np.ndarray) -> None:
        self._sorted = np.sort(values)

    @property
    def bounds(self) -> tuple[float, float]:
        return float(self._sorted[0]), float(self._sorted[-1])

    def _exact(self, p: np.ndarray) -> np.ndarray:
        return np.quantile(self._sorted, p)

    def _draw(self, u: Array) -> Array:
        return _pick(self._sorted, u)

    def __repr__(self) -> str:
        return f"{len(self._sorted):,} draws"


@dataclasses.dataclass(frozen=True)
class Draws:
    """Joint draws from a fit. A whole row is picked, so their dependence is kept."""

    names: tuple[str, ...]
    digest: str
    columns: tuple[np.ndarray, ...] = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, columns: Mapping[str, np.ndarray]) -> Draws:
        # In the order of the first column, so that evenly spread picks cover it evenly.
        order = np.argsort(next(iter(columns.values())), kind="stable")
        values = tuple(column[order] for column in columns.values())
        return cls(tuple(columns), hashlib.sha256(np.stack(values).tobytes()).hexdigest(), values)

    def draw(self, uniforms: Sequence[Array]) -> list[Array]:
        return [_pick(column, uniforms[0]) for column in self.columns]


def _pick(values: np.ndarray, u: Array) -> Array:
    return jnp.asarray(values).at[(u * len(values)).astype(jnp.int32)].get(mode="clip")
