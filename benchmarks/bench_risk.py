"""Risk and yield over uncertain parameters, beside the NumPy and SciPy that one would write."""

from collections.abc import Iterator, Mapping
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxdemog as jd
from benchmarks.harness import Comparison, best, seconds

_YEARS, _TRAJECTORIES = 50, 512
_INITIAL = (12, 10, 20)


def _life_cycle(p: Mapping[str, Array]) -> tuple[Array, Array]:
    U = jnp.array([[0, 0, 0], [p["first"], 0.35, 0], [0, 0.35, p["s"]]])
    return U, jnp.zeros((3, 3)).at[0, 2].set(p["f"])


def three_stages(individuals: bool) -> jd.Model:
    """Adult survival and fertility vary between years, around uncertain means."""
    return jd.Model(
        _life_cycle,
        {
            "first": jd.Uniform(0.5, 0.7),
            "adult": jd.Uniform(0.78, 0.86),
            "daughters": jd.Uniform(0.4, 0.6),
        },
        years={
            "s": {"beta": {"mean": "adult", "sd": 0.05}},
            "f": {"lognormal": {"mean": "daughters", "sd": 0.15}},
        },
        population={"initial": _INITIAL, "threshold": 10, "individuals": individuals},
    )


def _by_numpy(rows: np.ndarray, individuals: bool) -> np.ndarray:
    rng, shape = np.random.default_rng(0), (rows.shape[1], _TRAJECTORIES)
    first, adult, daughters = rows[:, :, None]
    size, variance = adult * (1 - adult) / 0.05**2 - 1, np.log1p((0.15 / daughters) ** 2)
    young, juveniles, adults = (np.full(shape, count) for count in _INITIAL)
    lowest = young + juveniles + adults
    for _ in range(_YEARS):
        s = rng.beta(adult * size, (1 - adult) * size, shape)
        f = rng.lognormal(np.log(daughters) - variance / 2, np.sqrt(variance), shape)
        if individuals:
            stay = rng.binomial(juveniles, 0.35)
            grow = rng.binomial(juveniles - stay, 0.35 / 0.65)
            young, juveniles, adults = (
                rng.poisson(f * adults),
                rng.binomial(young, first) + stay,
                rng.binomial(adults, s) + grow,
            )
        else:
            young, juveniles, adults = (
                f * adults,
                first * young + 0.35 * juveniles,
                0.35 * juveniles + s * adults,
            )
        lowest = np.minimum(lowest, young + juveniles + adults)
    return (lowest < 10).mean(axis=1)


def _f_msy(natural: float, steepness: float, age_mature: float) -> float:
    """The template `fished_shark`, with its equilibrium in closed form."""
    age = np.arange(1, 30)
    weight = 1e-5 * (270 - 195 * np.exp(-0.1 * age)) ** 3
    pups = 2.5 / (1 + np.exp(-1.1 * (age - age_mature)))
    unfished = np.exp(-natural * age) @ pups

    def loss(fishing: float) -> float:
        alive, caught = (
            np.exp(-natural * age - fishing * np.maximum(age - 2, 0)),
            fishing * (age >= 2),
        )
        share = alive @ pups / unfished
        recruits = (4 * steepness * share - 1 + steepness) / (share * (5 * steepness - 1))
        return (
            -recruits
            * (alive * weight)
            @ (caught / (natural + caught) * -np.expm1(-natural - caught))
        )

    return minimize_scalar(loss, bounds=(0, 0.5), options={"xatol": 1e-9}).x


def run() -> Iterator[Comparison]:
    for individuals, rows, target in ((False, 4096, 20), (True, 512, 8)):
        model = three_stages(individuals)
        work = partial(jd.sweep, model, jd.sample(rows), "extinction_risk")
        table = work().to_pandas().iloc[:64]
        peer = partial(_by_numpy, table[list(model.parameters)].to_numpy().T, individuals)
        assert_allclose(peer().mean(), table["extinction_risk"].mean(), atol=0.05)
        steps = _YEARS * _TRAJECTORIES
        case = f"a trajectory-year, {'with chance fates' if individuals else 'varying years'}"
        yield Comparison(
            case, best(work) / rows / steps, "NumPy", best(peer, 3) / 64 / steps, target
        )

    work = partial(jd.sweep, "fished_shark", jd.sample(2**15), "f_msy")
    first = seconds(work)
    table = work().to_pandas().iloc[:200]
    traits = table[["natural", "steepness", "age_mature"]].to_numpy().tolist()

    def loop() -> list[float]:
        return [_f_msy(*row) for row in traits]

    assert_allclose(loop(), table["f_msy"], rtol=1e-5)
    note = f"first call {first:.0f} s"
    yield Comparison(
        "F_MSY of 29 ages", best(work, 3) / 2**15, "SciPy loop", best(loop, 3) / 200, 30, note
    )

    for individuals in (False, True):
        study = partial(jd.sobol, three_stages(individuals), 1024, "extinction_risk", seed=1)
        taken, indices = seconds(study), study().to_pandas()
        note = f"widest interval +/- {(indices['upper'] - indices['value']).max():.2g}"
        case = "Sobol study of a 50-year risk" + (", with chance fates" if individuals else "")
        yield Comparison(case, taken, "a minute", 60, 1, note)
