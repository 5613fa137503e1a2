import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxdemog.bioenergetics import wisconsin
from jaxdemog.bioenergetics.feeding_level import solve
from jaxdemog.bioenergetics.parameters import NEEDED, physiology
from jaxdemog.bioenergetics.quadrature import clipped_normal
from tests.bioenergetics import oracle

pytestmark = pytest.mark.usefixtures("x64")


def test_every_combination_of_forms_follows_the_published_equations():
    weight, t, p = np.array([[0.01, 70, 999.9, 5000], [0.5, 12, 13, 31], [1.2, 0, 0.9, 0.4]])
    for combination in itertools.product(*NEEDED.values()):
        chosen = dict(zip(NEEDED, combination, strict=True))
        forms, q = physiology(oracle.made_up(chosen))
        heat, log_weight = wisconsin.thermal(forms, q, t), np.log(weight)
        eaten = p * wisconsin.maximum_consumption(q, heat.feeding, log_weight) * 4000
        kept = eaten * wisconsin.losses(forms, q, heat, p, 0.15).retained
        gain = kept - wisconsin.respiration(forms, q, heat.respiration, heat.swimming, log_weight)
        energy = weight * (wisconsin.energy_density(forms, q, weight, 4500) + gain)
        found = wisconsin.weight_holding(forms, q, energy, weight, 4500)
        days = zip(weight, t, p, strict=True)
        expected = [oracle.next_weight(chosen | q, *day, 4000, 0.15) for day in days]
        np.testing.assert_allclose(found, expected, rtol=1e-11, err_msg=str(chosen))


def test_kitchells_curve_for_the_cownose_ray():
    found = wisconsin.kitchell(np.array([15.0, 25, 28, 30, 32, 36, 40]), 2.33, 28.0, 36.0)
    np.testing.assert_allclose(found, [0.418957, 0.928164, 1, 0.951537, 0.775203, 0, 0], atol=6e-7)


def test_kitchells_curve_is_flat_at_its_peak_and_past_its_end():
    slope = jax.vmap(jax.grad(lambda t: wisconsin.kitchell(t, 2.33, 28.0, 36.0)))
    np.testing.assert_allclose(slope(np.array([28.0, 36.0, 40.0])), 0, atol=1e-14)


@given(st.floats(-37, 37))
def test_the_vectorised_logarithm_has_full_precision(exponent):
    x = 10.0**exponent
    assert float(wisconsin.log(jnp.asarray(x))) == pytest.approx(np.log(x), rel=4e-16, abs=4e-16)


@pytest.mark.parametrize("limits", [(-2, 2), (-0.5, 4), (-np.inf, np.inf)])
def test_gauss_rules_give_the_moments_of_a_clipped_normal(limits):
    nodes, weights = clipped_normal(4, 1.5, *limits)
    breaks = np.clip(limits, -19, 19)
    for power in range(8):
        moment, _ = integrate.quad(
            lambda x, power=power: np.clip(x, *limits) ** power * stats.norm.pdf(x, 0, 1.5),
            *(-20, 20),
            points=breaks,
        )
        assert weights @ nodes**power == pytest.approx(moment, rel=1e-8, abs=1e-8)


def test_the_search_finds_the_lower_root_of_a_peaked_misfit_from_any_start():
    start, target = (x.ravel() for x in np.meshgrid([0.01, 0.5, 1, 1.9, 4], [0.1, 0.75, 0.999, 2]))
    found = solve(lambda p: (p * (2 - p) - target, None), jnp.asarray(start))
    assert found.converged.tolist() == (target < 1).tolist()
    # Out of reach, it ends at the peak.
    np.testing.assert_allclose(found.refined, 1 - np.sqrt(np.maximum(1 - target, 0)), atol=1e-11)


def test_the_search_leaves_starvation_and_overflow_behind():
    def misfit(p):
        return jnp.where(p < 0.7, -jnp.inf, jnp.where(p > 0.9, jnp.inf, p - 0.8)), None

    np.testing.assert_allclose(solve(misfit, jnp.array([0.0, 0.5, 3.0])).refined, 0.8)
