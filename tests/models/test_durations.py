import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from jaxdemog.core.compiling import BRIEF, compiled

pytestmark = pytest.mark.usefixtures("x64")

RAYS = """\
stages = ["pup", "young", "adult"]
[parameters]
years = 4
[durations]
census = "post-breeding"
duration = [1, "years", inf]
survival = [0.5, 0.75, 0.875]
fecundity = { adult = 2 }
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "rays.toml").write_text(text, encoding="utf-8")
        return jd.load_model(tmp_path / "rays.toml")

    return load


def radius(A):
    return np.abs(np.linalg.eigvals(A)).max()


def by_age(survival, duration, fecundity):
    """The growth rate with a class for every age, from NumPy alone."""
    endless = np.isinf(duration[-1])
    years = np.where(np.isinf(duration), 2, duration).astype(int)
    s, m = np.repeat(survival, years), np.repeat(fecundity, years)
    A = np.diag(s[:-1], k=-1)
    A[-1, -1] = s[-1] * endless
    A[0] = s * np.append(m[1:], m[-1] * endless)
    return radius(A)


def test_five_stages_give_crowders_growth_rate_and_the_slopes_of_the_model_by_age():
    model = jd.load_model("turtle")
    growth = jax.value_and_grad(lambda p: jd.growth_rate(model.matrices(p)[0]))
    rate, slopes = compiled(BRIEF)(growth)(model.central)
    assert round(float(rate), 4) == 0.9516
    names = ["hatchling", "small", "large", "subadult", "adult"]
    s = np.array([model.central[name] for name in names])
    rest = np.array([1, 7, 8, 6, np.inf]), [0, 0, 0, 0, 76.5]
    assert_allclose(rate, by_age(s, *rest), rtol=1e-12)
    expected = [(by_age(s + h, *rest) - by_age(s - h, *rest)) / 2e-6 for h in 1e-6 * np.eye(5)]
    assert_allclose([slopes[name] for name in names], expected, rtol=1e-6)


@pytest.mark.parametrize("census", ["post-breeding", "pre-breeding"])
def test_any_stages_have_the_growth_rate_of_their_ages(census):
    random = np.random.default_rng(0)
    s, d = random.uniform(0.05, 1, (200, 4)), random.integers(1, 12, (200, 4)).astype(float)
    m = random.lognormal(0, 2, (200, 4)) * (random.random((200, 4)) < 0.6)
    d[:, 0] += census == "pre-breeding"
    d[::2, -1], s[::7, 1], s[::11, 2] = np.inf, 1, 0
    build = jax.vmap(lambda *x: sum(jd.stage_durations(*x, method="stable", census=census)))
    found = [radius(A) for A in np.asarray(compiled(BRIEF)(build)(s, d, m))]
    assert_allclose(found, list(map(by_age, s, d, m)), rtol=1e-9, atol=1e-12)


def test_a_first_stage_of_one_step_is_not_seen_before_the_births(load):
    model = load(RAYS.replace("post-", "pre-"))
    assert model.stages == ("young", "adult")
    expected = by_age([0.5, 0.75, 0.875], np.array([1, 4, np.inf]), [0, 0, 2])
    assert_allclose(radius(compiled(BRIEF)(model.matrices)()[0]), expected)


def test_recruits_go_into_the_matrix_as_they_are(load):
    text = RAYS.replace('census = "post-breeding"', 'method = "geometric"')
    A = jax.jit(load(text.replace("fecundity", "recruits")).matrices)()[0]
    assert_allclose(A, [[0, 0, 2], [0.5, 0.5625, 0], [0, 0.1875, 0.875]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('census = "post-breeding"', "", "census is missing"),
        ("years = 4", "years = 0.5", "duration: 'young' lasts 0.5 time steps"),
        ('"years", inf', "inf, 3", "only the last stage"),
        ("0.75, 0.875", "0.75", "survival: the list has 2 values"),
        ("[0.5, 0.75, 0.875]", "{ pup = 0.5, adult = 0.9 }", "survival: 'young' is missing"),
        ("adult = 2", "adlut = 2", "Did you mean 'adult'"),
        ("adult = 2", "pup = 2", "'pup' holds only newborns"),
        ("fecundity", "recruits", "give no fecundity or census"),
        ("[durations]", "[survival]\n[durations]", "remove survival"),
    ],
)
def test_a_fault_is_refused_with_its_place(load, old, new, message):
    with pytest.raises(jd.InputError, match=message):
        load(RAYS.replace(old, new))
