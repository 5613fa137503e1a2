"""A life cycle by size, which is an integral projection model: ``[sizes]``."""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import Array
from scipy import special
from scipy.sparse.linalg import ArpackError, eigs

from jaxdemog.core.compiling import BRIEF, compiled
from jaxdemog.core.errors import InputError, at, one_of, real_number, warn, whole_number
from jaxdemog.models.distributions import Distribution
from jaxdemog.models.forms.sections import LifeCycle, Sections, check_keys
from jaxdemog.models.model import Model
from jaxdemog.models.scope import Number
from jaxdemog.models.stages import MOST_STAGES

EVICTIONS = ("none", "truncate", "edges")
_DENSITIES = {"survival": "growth", "fecundity": "offspring"}
_DOUBTFUL = 1e-3  # the relative change in growth rate, on another mesh, that earns a warning
_DRAWS = 8  # of the uncertain parameters, at which the mesh is tried too
# Each rate's largest value, and what it must be.
_POSSIBLE = {
    "survival": (1, "from 0 to 1"),
    "fecundity": (math.inf, "0 or more"),
    "mean": (math.inf, "a number"),
    "sd": (math.inf, "above 0"),
}


@dataclasses.dataclass(frozen=True)
class Mesh:
    """Bins of equal width."""

    low: float
    high: float
    count: int

    @property
    def width(self) -> float:
        return (self.high - self.low) / self.count

    @property
    def sizes(self) -> np.ndarray:
        return self.low + self.width * (np.arange(self.count) + 0.5)

    def kernels(self, rates: Mapping[str, Any], evictions: Mapping[str, str], xp: Any = jnp) -> Any:
        """U and F by the midpoint rule, in JAX or, as `xp`, NumPy."""
        ndtr = (jax.scipy.special if xp is jnp else special).ndtr
        ends, found = np.eye(self.count)[[0, -1], :, None], []
        for rate, density in _DENSITIES.items():
            mean, sd = rates[f"{density} mean"], rates[f"{density} sd"]
            sd = xp.where(sd > 0, sd, np.nan)
            z, low, high = ((x - mean) / sd for x in (self.sizes[:, None], self.low, self.high))
            chances = xp.exp(-z * z / 2) * (self.width / math.sqrt(2 * math.pi) / sd)
            if evictions[density] == "truncate":
                flip = xp.where(low > 0, -1, 1)  # to the tail where the difference keeps its digits
                chances /= flip * (ndtr(flip * high) - ndtr(flip * low))
            elif evictions[density] == "edges":
                chances += ends[0] * ndtr(low) + ends[1] * ndtr(-high)
            found.append(chances * rates[rate])
        return tuple(found)


def read(file: Sections) -> LifeCycle:
    table, place = file.document["sizes"], f"{file.label}, [sizes]"
    with at(place):
        needed = ("range", "count", "survival", "growth", "fecundity", "offspring")
        check_keys(table, needed, ["eviction"])
        if not isinstance(table["range"], list) or len(table["range"]) != 2:
            raise InputError("write range = [smallest, largest], with points in decimals.")
        low, high = (real_number("each end of the range", end) for end in table["range"])
        if not 1e-6 * max(abs(low), abs(high)) < high - low < math.inf:
            raise InputError(f"range must run from small to large, not from {low:g} to {high:g}.")
        mesh = Mesh(low, high, whole_number("count", table["count"], 5, MOST_STAGES))
        evictions = {"growth": table.get("eviction", "none"), "offspring": "none"}
    rates: dict[str, Number] = {}
    for rate, density in _DENSITIES.items():
        with at(f"{place} {rate}"):
            rates[rate] = file.formula(table[rate])
        with at(f"{place} {density}"):
            if not isinstance(normal := table[density], dict):
                raise InputError('write the size at the next count as { mean = "...", sd = ... }.')
            check_keys(normal, ("mean", "sd"), ["eviction"] if density == "offspring" else [])
            rates |= {f"{density} {key}": file.formula(normal[key]) for key in ("mean", "sd")}
        with at(place):
            chosen = str(normal.get("eviction", evictions[density]))
            evictions[density] = one_of("eviction", chosen, EVICTIONS)

    def by_size(p: Mapping[str, Array]) -> dict[str, Array]:
        return {key: jnp.broadcast_to(rate(p), p["size"].shape) for key, rate in rates.items()}

    file.formulas.axis = file.formulas.class_axis = {"size": mesh.sizes}
    places = max(0, 1 - math.floor(math.log10(mesh.width)))
    return LifeCycle(
        tuple(f"size {size:z.{places}f}" for size in mesh.sizes),
        lambda p: mesh.kernels(by_size(p), evictions),
        lambda model: _check(model, mesh, by_size, evictions, place),
    )


def _check(
    model: Model, mesh: Mesh, by_size: Callable[..., Any], evictions: Mapping[str, str], place: str
) -> None:
    """Refuse impossible rates, and warn if more bins or a wider range change the growth rate."""
    margin = mesh.count // 2
    finer = Mesh(mesh.low, mesh.high, 2 * mesh.count)
    reach = margin * mesh.width
    wider = Mesh(mesh.low - reach, mesh.high + reach, mesh.count + 2 * margin)
    meshes, sampled = (mesh, finer, wider), copy.copy(model)
    axis = {"size": np.concatenate([each.sizes for each in meshes])}
    sampled.formulas = dataclasses.replace(model.formulas, axis=axis)
    evaluate = compiled(BRIEF)(lambda p: by_size(sampled.scope(p)))
    random, doubts = np.random.default_rng(0), dict[str, str]()
    uncertain = {k: x for k, x in model.parameters.items() if isinstance(x, Distribution)}
    draws = {
        k: x.quantile((random.permutation(_DRAWS) + 0.5) / _DRAWS) for k, x in uncertain.items()
    }
    for i in range(-1, _DRAWS if draws else 0):
        drawn = {name: float(values[i]) for name, values in draws.items() if i >= 0}
        found = jax.device_get(evaluate(model.central | drawn))
        pieces = [np.split(x, [mesh.count, 3 * mesh.count]) for x in found.values()]
        rates, *others = (
            dict(zip(found, piece, strict=True)) for piece in zip(*pieces, strict=True)
        )
        with np.errstate(all="ignore"):
            A, fine, wide = (
                np.add(*each.kernels(given, evictions, np))
                for each, given in zip(meshes, [rates, *others], strict=True)
            )
        if not drawn:
            _require_possible(rates, mesh, place)
        elif not np.isfinite(A).all():
            continue
        which = "With some values of the parameters, the" if drawn else "The"
        rate, refined, widened = map(_growth_rate, (A, fine, wide))
        sd = min(np.median(rates["growth sd"]), np.median(rates["offspring sd"]))
        # A density much narrower than a bin can fall between the midpoints of both meshes.
        if abs(refined - rate) > _DOUBTFUL * rate or mesh.width > 2 * sd:
            remedy = (
                f"A bin is {mesh.width:.3g} wide, and the sd of growth or of offspring is "
                f"{sd:.3g}. Raise count."
                if mesh.width > sd
                else "Raise count, or if a rate jumps, as with size >= limit, smooth it: "
                "expit((size - limit) / width)."
            )
            doubts.setdefault(
                "count",
                f"the mesh is too coarse to trust. {which} growth rate is {rate:.4f}, and "
                f"{refined:.4f} with twice the bins. {remedy}",
            )
        elif abs(widened - rate) > _DOUBTFUL * rate:
            doubts.setdefault(
                "range",
                f"individuals leave the range of sizes. {which} growth rate is {rate:.4f}, but "
                f"{widened:.4f} with sizes from {wider.low:.3g} to {wider.high:.3g}. Widen it.",
            )
    for key, doubt in doubts.items():
        warn(f"{place} {key}: {doubt}")


def _require_possible(rates: Mapping[str, np.ndarray], mesh: Mesh, place: str) -> None:
    for key, values in rates.items():
        most, meaning = _POSSIBLE[kind := key.split()[-1]]
        least = {"mean": -math.inf, "sd": math.ulp(0)}.get(kind, 0)
        if not (possible := np.isfinite(values) & (least <= values) & (values <= most)).all():
            i = possible.argmin()
            raise InputError(
                f"{place} {key}: it is {values[i]:g} at size {mesh.sizes[i]:g}, but must be "
                f"{meaning}."
            )


def _growth_rate(A: np.ndarray) -> float:
    """By Arnoldi's method, as a mesh may have 2,000 bins. Sizes with no possible rates are lost."""
    A = np.where((np.isfinite(A) & (A >= 0)).all(axis=0), A, 0)
    try:
        return float(eigs(A, 1, which="LR", v0=np.ones(len(A)), tol=1e-8, maxiter=100)[0][0].real)
    except ArpackError:
        return float(np.linalg.eigvals(A).real.max())
