import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdemog as jd
from jaxdemog import life_history as lh

pytestmark = pytest.mark.usefixtures("x64")

solve = jax.jit(lh.rmax)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


def exact_rmax(age, daughters, mortality, survival):
    """Bisection of the paper's equation, divided through by exp(r age)."""
    with mpmath.workdps(40):
        age, mortality = mpmath.mpf(age), mpmath.mpf(mortality)
        low, high = -mortality, mpmath.mpf(10) ** 6
        for _ in range(110):
            r = (low + high) / 2
            surplus = survival * (daughters * mpmath.exp(-r * age)) - 1 + mpmath.exp(-mortality - r)
            low, high = (r, high) if surplus > 0 else (low, r)
        return float(low)


@given(powers_of_ten(-2, 2.3), powers_of_ten(-4, 8), powers_of_ten(-3, 1), powers_of_ten(-9, 0))
def test_rmax_agrees_with_high_precision(age, daughters, mortality, survival):
    expected = exact_rmax(age, daughters, mortality, survival)
    assert solve(age, daughters, mortality, survival) == pytest.approx(expected, 1e-12, 1e-13)


def test_rmax_solves_its_equation_over_the_whole_range_of_life():
    rng = np.random.default_rng(0)
    age, daughters = 10 ** rng.uniform([[-3], [-6]], [[3], [9]], (2, 200_000))
    s = np.asarray(lh.rmax(age, daughters, 0.0))
    np.testing.assert_allclose(age * s + np.log(-np.expm1(-s)), np.log(daughters), 1e-12, 1e-12)


def test_rmax_of_a_species_that_breeds_at_one_year_has_a_closed_form():
    assert lh.rmax(1, 3, 0.5) == pytest.approx(np.log(4) - 0.5, 1e-14)
    assert lh.rmax(1, 0.1, 0.5) == pytest.approx(np.log(1.1) - 0.5, 1e-14)  # negative
    assert lh.rmax(7, 0, 0.2) == -0.2


def test_rmax_is_the_log_growth_rate_of_the_leslie_matrix():
    A = np.diag(np.full(5, np.exp(-0.1)), -1)
    A[0, 5], A[5, 5] = 0.4 * np.exp(-0.1), np.exp(-0.1)
    assert lh.rmax(6, 0.4, 0.1) == pytest.approx(np.log(max(abs(np.linalg.eigvals(A)))), 1e-12)


@pytest.mark.parametrize("traits", [(0, 1, 0.1), (-1, 1, 0.1), (5, -1, 0.1), (5, 1, np.nan)])
def test_an_impossible_life_history_has_no_rmax(traits):
    assert np.isnan(lh.rmax(*traits))


def test_first_and_second_derivatives_of_rmax():
    def precise(age, daughters, mortality):
        def equation(r):
            kept = mpmath.exp(r * age) - mpmath.exp(r * (age - 1) - mortality)
            return kept - daughters * mpmath.exp(-mortality * age)

        return mpmath.findroot(equation, 0.08)

    point, unit = (5.5, 0.375, 0.087), np.eye(3, dtype=int)
    with mpmath.workdps(40):
        first = [float(mpmath.diff(precise, point, i.tolist())) for i in unit]
        second = [
            [float(mpmath.diff(precise, point, (i + j).tolist())) for j in unit] for i in unit
        ]
    for derivative, expected in ((jax.grad, first), (jax.hessian, second)):
        found = jax.jit(derivative(lambda x: lh.rmax(*x)))(jnp.array(point))
        np.testing.assert_allclose(found, expected, 1e-10, 1e-13)


def published_mortality(max_age, l_inf, k, celsius, grams):
    """The regressions in the logarithms in which they were fitted, by FSA's names."""
    ln, lg = np.log, np.log10
    return {
        "HoenigOF": np.exp(1.46 - 1.01 * ln(max_age)),
        "HoenigNLS": np.exp(ln(4.899) - 0.916 * ln(max_age)),
        "PaulyLNoT": np.exp(ln(4.118) + 0.73 * ln(k) - 0.33 * ln(l_inf)),
        "PaulyL": 10 ** (-0.0066 - 0.279 * lg(l_inf) + 0.6543 * lg(k) + 0.4634 * lg(celsius)),
        "JensenK1": 1.5 * k,
        "PetersonWroblewski": np.exp(ln(1.92) - ln(grams) / 4),
    }


def test_mortality_estimators_on_simulated_life_histories():
    traits = np.random.default_rng(0).uniform([2, 10, 0.03, 2, 5], [80, 900, 1, 30, 1e6], (4, 5)).T
    max_age, l_inf, k, celsius, grams = traits
    ours = [
        lh.mortality_hoenig(max_age),
        lh.mortality_then_age(max_age),
        lh.mortality_then_growth(l_inf, k),
        lh.mortality_pauly(l_inf, k, celsius),
        lh.mortality_jensen_growth(k),
        lh.mortality_peterson_wroblewski(grams),
    ]
    np.testing.assert_allclose(ours, [*published_mortality(*traits).values()], 1e-12)
    # Chen and Watanabe's M is k over the share of its final length that the animal has reached.
    reached = 1 - np.exp(-k * (max_age / 4 + 1.5))
    np.testing.assert_allclose(lh.mortality_chen_watanabe(max_age / 4, k, -1.5), k / reached, 1e-12)


def test_mortality_estimators_match_fsa(reference):
    fsa = pd.read_csv(reference / "mortality/answers_FSA_metaM.csv", index_col="method")["M"]
    ours = {
        "HoenigOF": lh.mortality_hoenig(20),
        "HoenigNLS": lh.mortality_then_age(20),
        "PaulyLNoT": lh.mortality_then_growth(300, 0.12),
        "PaulyL": lh.mortality_pauly(300, 0.12, 22),
        "JensenK1": lh.mortality_jensen_growth(0.12),
        "PetersonWroblewski": lh.mortality_peterson_wroblewski(250_000),
    }
    np.testing.assert_allclose(list(ours.values()), fsa[list(ours)], 1e-12)
    by_hand = published_mortality(20, 300, 0.12, 22, 250_000)
    np.testing.assert_allclose(list(by_hand.values()), fsa[list(by_hand)], 1e-12)


def test_mortality_estimators_that_fsa_lacks():
    assert lh.mortality_lifespan(5.5, 17.5) == pytest.approx(1 / 11.5)
    assert lh.mortality_jensen_maturity(11) == pytest.approx(0.15)
    np.testing.assert_allclose(lh.mortality_lorenzen(np.array([1, 1000])), [3.69, 0.44878], 1e-4)


def test_chen_watanabe_averages_to_fsas_value_with_its_sign_corrected(reference):
    fsa = pd.read_csv(reference / "mortality/answers_FSA_metaM.csv", index_col="method")["M"]
    ages = np.linspace(1, 20, 20_001)
    mean = np.trapezoid(lh.mortality_chen_watanabe(ages, 0.12, -3), ages) / 19
    # The slip in FSA's integral over these ages takes exactly k from it.
    assert mean == pytest.approx(fsa["ChenWatanabe"] + 0.12, 1e-8)


@pytest.mark.parametrize(
    ("curve", "slope"),
    [
        (lh.von_bertalanffy, lambda size: 0.3 * (200 - size)),
        (lh.gompertz, lambda size: 0.3 * size * np.log(200 / size)),
        (lh.logistic_growth, lambda size: 0.3 * size * (1 - size / 200)),
    ],
)
def test_each_curve_solves_its_differential_equation(curve, slope):
    ages = np.array([0.0, 1, 4, 15])
    sizes, found = jax.jvp(lambda t: curve(t, 200.0, 0.3, 50.0), (ages,), (np.ones(4),))
    assert sizes[0] == pytest.approx(50)
    np.testing.assert_allclose(found, slope(np.asarray(sizes)), 1e-12)


def test_the_two_forms_of_von_bertalanffy_agree():
    l0 = lh.von_bertalanffy_t0(0, 200, 0.3, -2)
    assert lh.von_bertalanffy(7, 200, 0.3, l0) == pytest.approx(200 * (1 - np.exp(-2.7)))
    assert lh.von_bertalanffy_t0(-2, 200, 0.3, -2) == 0


def test_formulas_are_usable_in_model_files(tmp_path):
    path = tmp_path / "shark.toml"
    path.write_text(
        "[parameters]\nk = 0.12\n"
        '[ages]\ncount = 3\ncensus = "pre-breeding"\n'
        'survival = "exp(-mortality_lorenzen(0.01 * von_bertalanffy(age, 300, k, 90)^3))"\n'
        'fecundity = "4 * maturity_ogive(age, 2, 3) * exp(-mortality_hoenig(max_age=20))"\n'
    )
    _, U, F = jd.load_model(path).matrices()
    grams = 0.01 * (300 - 210 * np.exp(-0.12 * np.arange(1, 4))) ** 3
    survival = np.exp(-3.69 * grams**-0.305)
    np.testing.assert_allclose(np.diag(U, -1), survival[1:], 1e-12)
    births = 4 * np.array([0.05, 0.5, 0.95]) * np.exp(-0.208943876558962) * survival[0]
    np.testing.assert_allclose(F[0], births, 1e-12)
