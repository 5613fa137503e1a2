"""Quick ways to find the parameters that do not matter: derivatives, and Morris's effects."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdemog.analysis.loading import Studied, as_studied
from jaxdemog.analysis.sensitivity.results import ScreeningResult
from jaxdemog.analysis.sensitivity.study import (
    Failed,
    Study,
    Sums,
    by_output,
    design_of,
    groups_of,
    spread,
    swapped,
)
from jaxdemog.analysis.sensitivity.sums import Summing
from jaxdemog.core.errors import InputError, one_of
from jaxdemog.engine.designs import Sample, draw
from jaxdemog.engine.prepared import PreparedSweep
from jaxdemog.engine.reducing import dot, total
from jaxdemog.engine.workers import Progress
from jaxdemog.models.dependence import Single, Source
from jaxdemog.models.distributions import Distribution, Integer, LogUniform, Normal, Uniform
from jaxdemog.outputs.requests import OutputsLike

METHODS = ("derivatives", "morris")

_SCORE_STEP = 1e-3  # for the slope of a quantile function, which is tabulated to 1e-11
_POINTS_ON_LINE = 33
_SMALLEST_JUMP = 1e-3  # as a share of the output's standard deviation


def screen(
    model: Studied,
    n: int | None = None,
    outputs: OutputsLike | None = None,
    *,
    samples: int | None = None,
    method: str = "derivatives",
    parameters: Mapping[Any, Any] | None = None,
    correlations: Mapping[tuple[str, str], float] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    failed: Failed = None,
    seed: int = 0,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> ScreeningResult:
    """Find the parameters that can be ignored. The arguments are those of `sobol`.

    The `method` "derivatives" takes one gradient for each sample, however many parameters there
    are. It gives their means and mean squares, and an upper bound on each total Sobol index (Sobol
    & Kucherenko 2009; Lamboni et al. 2013).

    "morris" moves one parameter at a time across half of its distribution, so it also sees steps.
    It gives the mean (``mu``), mean size (``mu_star``) and spread (``sigma``) of those effects.
    """
    design = design_of(n, samples, seed)
    slopes = one_of("screening method", method, METHODS) == "derivatives"
    studied = as_studied(model, parameters, correlations)
    sweep = PreparedSweep(studied, design, outputs, with_slopes=slopes)
    study: _Derivatives | _Morris
    if not slopes:
        study = _Morris(sweep, design, failed, groups_of(sweep, groups))
    elif groups is not None or failed not in (None, "drop"):
        raise InputError('derivatives take no groups, and "drop" is their only choice for failed.')
    else:
        study = _Derivatives(sweep, design, failed)
    found = study.run(scheduler, progress)
    if isinstance(study, _Derivatives):
        study.withhold_unsound_bounds(found)
    kinds = [key for key in found if key not in ("mean", "sd")]
    measures = {key: by_output(found[key], sweep.outputs, list(study.groups)) for key in kinds}
    return ScreeningResult(study, study.groups, found, measures)


def _moments(values: Array) -> dict[str, Array]:
    return {"values": total(values), "squares": dot(values, values)}


@dataclasses.dataclass(frozen=True)
class _HalfSteps:
    sources: tuple[Source, ...]
    names: tuple[str, ...]

    def __call__(self, u: Sequence[Array]) -> list[list[Array]]:
        steps = [jnp.where(x < 0.5, 0.5, -0.5) for x in u]
        moved = [x + step for x, step in zip(u, steps, strict=True)]
        return [draw(self.sources, self.names, u), draw(self.sources, self.names, moved), steps]


@dataclasses.dataclass(frozen=True)
class _Effects:
    firsts: tuple[int, ...]  # the first parameter of each group

    def __call__(self, values: Array, drawn: Any) -> dict[str, Array]:
        steps = jnp.stack([drawn[2][i] for i in self.firsts])
        effects = (values[1:] - values[0]) / steps[:, None]
        return {
            **_moments(values[0]),
            "effects": total(effects),
            "sizes": total(effects, jnp.abs),
            "effect_squares": dot(effects, effects),
        }


class _Morris(Study):
    def __init__(
        self,
        sweep: PreparedSweep,
        design: Sample,
        failed: Failed,
        groups: dict[str, tuple[str, ...]],
    ) -> None:
        super().__init__(sweep, design, failed)
        self.groups = groups

    def drawing(self) -> tuple[Callable[..., Any], int]:
        return _HalfSteps(self.sweep.model.sources, self.sweep.varying), 1

    def points(self, drawn: Any) -> list[Sequence[Any]]:
        return [drawn[0], *swapped(drawn[0], drawn[1], self.sweep.varying, self.groups)]

    def summing(self) -> Summing:
        return _Effects(tuple(self.sweep.varying.index(names[0]) for names in self.groups.values()))

    def statistics(self, sums: Sums) -> Sums:
        (mean, variance), count = spread(sums, 1), sums["count"]
        # A group moves in several directions at once, so its effects have no sign.
        signed = np.array([[len(names) == 1] for names in self.groups.values()])
        mu = np.where(signed, sums["effects"] / count, np.nan)
        return {
            "mean": self.centre + mean,
            "sd": np.sqrt(variance),
            "mu_star": sums["sizes"] / count,
            "mu": mu,
            "sigma": np.sqrt(np.maximum(sums["effect_squares"] / count - mu**2, 0)),
        }


def _smooth(sources: Sequence[Source]) -> dict[str, Distribution]:
    """The parameters that are independent and continuous."""
    singles = [source for source in sources if isinstance(source, Single)]
    return {s.names[0]: s.distribution for s in singles if not isinstance(s.distribution, Integer)}


@dataclasses.dataclass(frozen=True)
class _Scales:
    """Values, and the lengths that turn their derivatives into bounds on variance.

    Poincare's inequality gives ``Var f <= E (df/du)**2 / pi**2`` for uniform `u`, and
    ``Var f <= E (df/dz)**2`` for normal `z`. Every distribution is a function of either.
    """

    sources: tuple[Source, ...]
    names: tuple[str, ...]

    def __call__(self, u: Sequence[Array]) -> list[list[Array]]:
        values, smooth, scales = draw(self.sources, self.names, u), _smooth(self.sources), []
        for name, uniform, x in zip(self.names, u, values, strict=True):
            known = smooth.get(name)
            if isinstance(known, Uniform):
                scales.append(jnp.full_like(x, (known.high - known.low) / math.pi))
            elif isinstance(known, LogUniform):
                scales.append(x * math.log(known.high / known.low) / math.pi)
            elif known is None:
                scales.append(jnp.full_like(x, jnp.nan))
            else:
                z = Normal(0, 1)._draw(uniform)
                ends = [lax.erfc(-(z + h) * 0.5**0.5) / 2 for h in (-_SCORE_STEP, _SCORE_STEP)]
                scales.append((known._draw(ends[1]) - known._draw(ends[0])) / (2 * _SCORE_STEP))
        return [values, scales]


def _slope_sums(values: Array, drawn: Any) -> dict[str, Array]:
    """`values` are the outputs, and after them their slopes along each parameter."""
    slopes = values[1:]
    scaled = slopes * jnp.stack(drawn[1])[:, None]
    return {
        **_moments(values[0]),
        "slopes": total(slopes),
        "slope_squares": dot(slopes, slopes),
        "bounds": dot(scaled, scaled),
    }


class _Derivatives(Study):
    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        return {name: (name,) for name in self.sweep.varying}

    def drawing(self) -> tuple[Callable[..., Any], int]:
        return _Scales(self.sweep.model.sources, self.sweep.varying), 1

    def points(self, drawn: Any) -> list[Sequence[Any]]:
        return [drawn[0]]

    def summing(self) -> Summing:
        return _slope_sums

    def statistics(self, sums: Sums) -> Sums:
        (mean, variance), count = spread(sums, 1), sums["count"]
        return {
            "mean": self.centre + mean,
            "sd": np.sqrt(variance),
            "total_bound": sums["bounds"] / np.where(variance > 0, count * variance, np.nan),
            "mean_derivative": sums["slopes"] / count,
            "mean_square_derivative": sums["slope_squares"] / count,
        }

    def withhold_unsound_bounds(self, found: Sums) -> None:
        """Derivatives do not see a jump, so the bound fails for an output that has one."""
        bounds, smooth = found["total_bound"], _smooth(self.sweep.model.sources)
        # Total indices add up to at least 1, and so must their bounds.
        bounds[..., (bounds[3].sum(axis=0) < 0.99) | (np.nansum(bounds[0], axis=0) == 0)] = np.nan
        base = self.first_rows(min(max(len(self.design) // 256, 4), 64))[0]
        stepped = self.sweep.function.steps_in(self.sweep.varying)
        for i, name in enumerate(self.sweep.varying):
            if name in stepped:
                bounds[:, i] = np.nan
                self.notes.append(f"{name} acts in steps, which its derivatives leave out.")
            elif name in smooth:
                jumps = self._largest_jumps(base, i, smooth[name])
                bounds[:, i, jumps > _SMALLEST_JUMP * found["sd"][0]] = np.nan
        if np.isnan(bounds[0]).any():
            self.notes.append(
                "No bound is given for a parameter that is a whole number, depends on others, or "
                "makes the output jump. Sobol indices and Morris screening measure those."
            )

    def _largest_jumps(self, base: list[np.ndarray], i: int, known: Distribution) -> np.ndarray:
        """Each output's greatest change along parameter `i` that its slopes do not explain."""
        x = known.quantile(np.linspace(0.001, 0.999, _POINTS_ON_LINE))
        columns = [np.repeat(column, len(x)) for column in base]
        columns[i] = np.tile(x, len(base[0]))
        found = self.values_at(columns, len(columns[0]))
        values, slopes = found.reshape(-1, len(self.centre), len(base[0]), len(x))[[0, 1 + i]]
        steepest = np.maximum(np.abs(slopes[..., 1:]), np.abs(slopes[..., :-1]))
        with np.errstate(invalid="ignore"):
            unexplained = np.abs(np.diff(values)) - 1.5 * steepest * np.diff(x)
        return np.fmax.reduce(unexplained, axis=(1, 2), initial=0)
