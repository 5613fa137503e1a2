"""Sobol indices: the shares of an output's variance that each parameter accounts for.

First-order indices use the estimator of Saltelli et al. (2010), and total ones that of Jansen
(1999). Each needs two samples, A and B, and A with one group's columns taken from B.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.analysis.loading import Studied, as_studied
from jaxdemog.analysis.sensitivity.results import SobolResult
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
from jaxdemog.core.errors import InputError, warn
from jaxdemog.engine.designs import Sample, draw
from jaxdemog.engine.prepared import PreparedSweep
from jaxdemog.engine.reducing import dot, total
from jaxdemog.engine.workers import Progress
from jaxdemog.models.dependence import Source
from jaxdemog.outputs.requests import OutputsLike

MOST_GROUPS_IN_PAIRS = 100
_WIDEST_CONVERGED = 0.05  # half of an interval
_ROUNDING = 1e-13  # an output that varies by less than this share of its size is constant


def sobol(
    model: Studied,
    n: int | None = None,
    outputs: OutputsLike | None = None,
    *,
    samples: int | None = None,
    parameters: Mapping[Any, Any] | None = None,
    correlations: Mapping[tuple[str, str], float] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    second_order: bool = False,
    failed: Failed = None,
    seed: int = 0,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> SobolResult:
    """Which parameter's uncertainty matters most, and so which is worth measuring next?

    A first-order index is the share of an output's variance that knowing a parameter would remove.
    A total index adds its interactions. For `k` parameters this takes ``n (k + 2)`` evaluations, or
    ``n (2 k + 2)`` with `second_order`.

    Args:
        model: a model as for `sweep`, or any JAX function of named parameters.
        n, samples: the number of samples, by either name. A power of two is the most accurate.
        outputs: as for `sweep`. The default is the growth rate.
        parameters: for a plain function, as for `Model`. So is `correlations`.
        groups: parameters to judge together, by a name. Dependent ones are always together.
        second_order: also give the interaction of each pair.
        failed: for evaluations with no finite output: "drop", or a number for each output.
        scheduler: a Dask client, cluster or address, to run on many machines.

    >>> from jaxdemog import Uniform
    >>> ranges = {"a": Uniform(0, 1), "b": Uniform(0, 1)}
    >>> result = sobol(lambda a, b: a + 2 * b, 4096, parameters=ranges)
    >>> round(result.total["output"]["b"].value, 2)
    0.8
    """
    design = design_of(n, samples, seed)
    sweep = PreparedSweep(as_studied(model, parameters, correlations), design, outputs)
    study = _Sobol(sweep, design, failed, groups_of(sweep, groups), second_order)
    found = study.run(scheduler, progress)
    labels, columns = list(study.groups), sweep.outputs
    indices = {key: by_output(found[key], columns, labels) for key in ("first_order", "total")}
    if second_order:
        pairs = list(itertools.combinations(labels, 2))
        indices["second_order"] = by_output(found["second_order"], columns, pairs)
    warn_of_doubts(found, list(indices), columns, len(design))
    return SobolResult(study, study.groups, found, indices)


@dataclasses.dataclass(frozen=True)
class _TwoSamples:
    sources: tuple[Source, ...]
    names: tuple[str, ...]

    def __call__(self, u: Sequence[Array]) -> list[list[Array]]:
        halves = u[: len(self.names)], u[len(self.names) :]
        return [draw(self.sources, self.names, half) for half in halves]


def _sums(values: Array, drawn: Any) -> dict[str, Array]:
    a, b, change = values[0], values[1], values[2:] - values[0]
    return {
        "values": total(a + b),
        "squares": dot(values[:2], values[:2]).sum(axis=0),
        "change": total(change),
        "products": dot(change, b),
        "jumps": dot(change, change),
    }


def _sums_with_pairs(values: Array, drawn: Any) -> dict[str, Array]:
    k = len(values) // 2 - 1
    # Both changes share only the pair's interaction, so this estimates it directly.
    joint = jnp.einsum("ior,jor->ijo", values[2 : 2 + k] - values[0], values[2 + k :] - values[1])
    pairs = (joint + joint.transpose(1, 0, 2))[np.triu_indices(k, 1)] / 2
    return {**_sums(values[: 2 + k], drawn), "pairs": pairs}


class _Sobol(Study):
    def __init__(
        self,
        sweep: PreparedSweep,
        design: Sample,
        failed: Failed,
        groups: dict[str, tuple[str, ...]],
        second_order: bool,
    ) -> None:
        if second_order and len(groups) > MOST_GROUPS_IN_PAIRS:
            raise InputError(
                f"second-order indices take at most {MOST_GROUPS_IN_PAIRS} parameters or groups, "
                f"not {len(groups):,}. Group them."
            )
        super().__init__(sweep, design, failed)
        self.groups, self._second_order = groups, second_order

    def drawing(self) -> tuple[Callable[..., Any], int]:
        return _TwoSamples(self.sweep.model.sources, self.sweep.varying), 2

    def points(self, drawn: Any) -> list[Sequence[Any]]:
        (a, b), names = drawn, self.sweep.varying
        mirrored = swapped(b, a, names, self.groups) if self._second_order else []
        return [a, b, *swapped(a, b, names, self.groups), *mirrored]

    def summing(self) -> Summing:
        return _sums_with_pairs if self._second_order else _sums

    def statistics(self, sums: Sums) -> Sums:
        mean, variance = spread(sums, 2)
        varies = variance > (_ROUNDING * (self.centre + mean)) ** 2
        scale = np.where(varies, sums["count"] * variance, np.nan)
        found = {
            "mean": self.centre + mean,
            "sd": np.sqrt(variance),
            "first_order": (sums["products"] - mean * sums["change"]) / scale,
            "total": sums["jumps"] / (2 * scale),
        }
        return found | ({"second_order": sums["pairs"] / scale} if self._second_order else {})


def warn_of_doubts(found: Sums, kinds: Sequence[str], outputs: Sequence[str], n: int) -> None:
    for o, output in enumerate(outputs):
        value, _, _, upper = np.concatenate([found[kind][..., o] for kind in kinds], axis=1)
        if np.isnan(found["mean"][0, o]):
            warn(f"every sample of {output} was dropped, so it has no indices.")
        elif np.isnan(value).all():
            warn(f"{output} is {found['mean'][0, o]:.6g} in every sample, so it has no indices.")
        elif not (reach := np.max(upper - value)) <= _WIDEST_CONVERGED:
            more = (reach / _WIDEST_CONVERGED) ** 2 if np.isfinite(reach) else 64
            how = f"uncertain by {reach:.2g}" if np.isfinite(reach) else "from too few samples"
            warn(
                f"the indices of {output} have not converged: one is {how}. "
                f"Try {2 ** int(np.ceil(np.log2(2 * n * more))):,} samples."
            )
