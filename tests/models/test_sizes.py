import json
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import jaxdemog as jd
from jaxdemog.core.compiling import BRIEF, compiled
from tests.matrix import oracle

pytestmark = pytest.mark.usefixtures("x64")

KERNELS = {
    "soay_sheep": """
        survival = "expit(s0 + s1 * size)"
        growth = { mean = "g0 + g1 * size", sd = "g_sd" }
        fecundity = "expit(s0 + s1 * size) * expit(b0 + b1 * size) * expit(r0) / 2"
        offspring = { mean = "c0 + c1 * size", sd = "c_sd" }""",
    "monocarp": """
        survival = "(1 - expit(f0 + f1 * size)) * expit(s0 + s1 * size)"
        growth = { mean = "g0 + g1 * size", sd = "g_sd" }
        fecundity = "expit(f0 + f1 * size) * exp(b0 + b1 * size) * p_r"
        offspring = { mean = "c0", sd = "c_sd" }""",
    "cod_von_bertalanffy": """
        survival = "expit(aS * (size - bS)) * expit(-cS * (size - dS))"
        growth = { mean = "aG + bG * size", sd = "g_sd" }
        fecundity = "1e6 * exp(-15.09) * size^3.595 * expit(aM * (size - bM)) * 0.3 * sF"
        offspring = { mean = "c0", sd = "c_sd" }""",
}
SMALL = """\
[parameters]
spread = 1
[sizes]
range = [0, 16]
count = 16
survival = 0.5
growth = { mean = "4 + size / 2", sd = "spread" }
fecundity = 0.75
offspring = { mean = 6, sd = 1 }
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "fish.toml").write_text(text, encoding="utf-8")
        return jd.load_model(tmp_path / "fish.toml")

    return load


@pytest.fixture
def published(reference, load):
    def published(name, more="", kernel=None, **changes):
        problem = json.loads((reference / "sizes" / f"{name}.json").read_text(encoding="utf-8"))
        lines = [f"{key} = {value}" for key, value in problem["parameters"].items()]
        mesh = "[sizes]\nrange = [{L}, {U}]\ncount = {m}".format(**problem["mesh"] | changes)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = load("\n".join(["[parameters]", *lines, mesh, more, kernel or KERNELS[name]]))
        return model, problem, " ".join(str(warning.message) for warning in caught)

    return published


def radius(model):
    return np.abs(np.linalg.eigvals(compiled(BRIEF)(model.matrices)()[0])).max()


def midpoint_rule(low, high, count, survival, growth, fecundity, offspring, eviction="none"):
    """The survival and reproduction kernels, times the width of a bin. Densities are of size."""
    width = (high - low) / count
    sizes = low + width * (np.arange(count) + 0.5)
    grown = growth(sizes)
    moves = width * grown.pdf(sizes[:, None])
    if eviction == "truncate":
        moves /= grown.cdf(high) - grown.cdf(low)
    if eviction == "edges":
        moves[[0, -1]] += grown.cdf(low), grown.sf(high)
    return moves * survival(sizes), width * offspring(sizes).pdf(sizes[:, None]) * fecundity(sizes)


@pytest.mark.parametrize(("row", "eviction"), [(2, "none"), (4, "truncate"), (5, "edges")])
def test_the_oracle_has_the_monocarps_growth_rates(reference, row, eviction):
    problem = json.loads((reference / "sizes" / "monocarp.json").read_text(encoding="utf-8"))
    rule, p = problem["growth_rate_by_eviction_rule"][row], problem["parameters"]
    U, F = midpoint_rule(
        *(rule[key] for key in "LUm"),
        lambda z: expit(-p["f0"] - p["f1"] * z) * expit(p["s0"] + p["s1"] * z),
        lambda z: stats.norm(p["g0"] + p["g1"] * z, p["g_sd"]),
        lambda z: expit(p["f0"] + p["f1"] * z) * np.exp(p["b0"] + p["b1"] * z) * p["p_r"],
        lambda z: stats.norm(p["c0"], p["c_sd"]),
        eviction,
    )
    assert_allclose(oracle.radius(U + F), rule["own"], 1e-7)


INVENTED = """\
[parameters]
spread = 1
[sizes]
range = [0, 16]
count = 16
survival = "expit(size / 4 - 1)"
growth = { mean = "%s", sd = "spread" }
fecundity = "size / 30"
offspring = { mean = "5 + size / 8", sd = 1 }
"""


def invented(mean, eviction="none"):
    return midpoint_rule(
        *(0, 16, 16),
        lambda z: expit(z / 4 - 1),
        lambda z: stats.norm(mean(z), 1),
        lambda z: z / 30,
        lambda z: stats.norm(5 + z / 8, 1),
        eviction,
    )


@pytest.mark.parametrize("eviction", ["none", "truncate", "edges"])
def test_each_rule_for_eviction_on_an_invented_fish_that_outgrows_the_range(load, eviction):
    with pytest.warns(jd.DemographyWarning, match="leave the range|too coarse") as warned:
        model = load(INVENTED % "1 + 1.1 * size" + f'eviction = "{eviction}"')
    assert eviction != "none" or any("leave the range" in str(x.message) for x in warned)
    found = compiled(BRIEF)(model.matrices)()[1:]
    assert_allclose(found, invented(lambda z: 1 + 1.1 * z, eviction), 1e-10, 1e-100)


@pytest.mark.slow
def test_an_invented_fish_is_drawn_over_size_with_its_kernels_answers(load):
    found = jd.analyze(load(INVENTED % "4 + size / 2"))
    U, F = invented(lambda z: 4 + z / 2)
    rate, births = oracle.radius(U + F), oracle.radius(F @ np.linalg.inv(np.eye(16) - U))
    assert_allclose([found.growth_rate, found.net_reproductive_rate], [rate, births], 1e-10)
    image = found._figures()["kernel_elasticity"]().axes[1].images[0]
    assert_allclose(image.get_extent(), [0, 16] * 2)
    assert_allclose(image.get_array(), F * oracle.sensitivity(U + F) / rate, 1e-7, 1e-14)


@pytest.mark.slow
def test_the_sheep_agree_with_the_book_and_are_drawn_over_size(published):
    model, problem, warned = published("soay_sheep")
    own, found = problem["own"], jd.analyze(model)
    assert not warned
    names = "growth_rate net_reproductive_rate generation_time_log_ratio generation_time_parent_age"
    assert_allclose([getattr(found, name) for name in names.split()], [*own.values()][:4], 1e-7)
    slopes = own["sensitivity_of_growth_rate"]
    assert_allclose(found.parameters["sensitivity"][[*slopes]], [*slopes.values()], 1e-7)
    assert found.life_table is found.age_at_maturity is None
    figures = found._figures()
    assert set(figures) == {"kernel", "kernel_elasticity", "sizes", "elasticity"}
    image = figures["kernel_elasticity"]().axes[1].images[0]
    assert_allclose(image.get_extent(), [1.6, 3.7] * 2)
    assert_allclose(image.get_array().sum() * 0.021**2, own["elasticity_of_F"], 1e-7)
    sizes, density = figures["sizes"]().axes[0].lines[0].get_data()
    assert_allclose(sizes @ density * 0.021, own["stable_mean_size"], 1e-7)


@pytest.mark.parametrize(
    ("name", "count", "coarse"),
    [("soay_sheep", 10, 1), ("cod_von_bertalanffy", 50, 1), ("cod_von_bertalanffy", 100, 0)],
)
def test_a_coarse_mesh_gives_the_midpoint_rule_and_a_warning(published, name, count, coarse):
    model, problem, warned = published(name, m=count)
    assert_allclose(radius(model), problem["own"]["growth_rate_by_m"][str(count)], 1e-7)
    assert "too coarse" in warned if coarse else not warned


@pytest.mark.parametrize(
    ("row", "eviction"), [(1, "none"), (2, "none"), (3, "none"), (4, "truncate"), (5, "edges")]
)
def test_each_rule_for_eviction_agrees_and_lost_mass_is_warned_of(
    reference, published, row, eviction
):
    rules = json.loads((reference / "sizes" / "monocarp.json").read_text(encoding="utf-8"))
    rule = rules["growth_rate_by_eviction_rule"][row]
    kernel = KERNELS["monocarp"].replace("size", "min(size, 4)" if row == 3 else "size")
    model, _, warned = published("monocarp", f'eviction = "{eviction}"', kernel, **rule)
    assert_allclose(radius(model), rule["own"], 1e-7)
    assert ("leave the range" in warned) == (rule["U"] == 4), warned


def test_a_sweep_by_size_has_the_closed_form_and_totals_see_size(load):
    model = load(SMALL + '[totals]\nlength = "size"\n[population]\ninitial = 100\nhorizon = 1')
    rates = jd.sweep(model, jd.grid(spread=[1, 1.25]), "growth_rate").to_pandas()["growth_rate"]
    assert_allclose(rates, 0.5 + 0.75, 1e-6)  # as no rate depends on size
    assert_allclose(model.weights("length", model.scope(model.central)), np.arange(16) + 0.5)


def test_offspring_can_be_kept_within_the_range(load):
    with pytest.warns(jd.DemographyWarning, match="too coarse"):
        model = load(
            SMALL.replace("6, sd = 1", '1, sd = 1, eviction = "truncate"').replace(
                "0.75", '"size / 8"'
            )
        )
    sizes = np.arange(16) + 0.5
    expected = np.outer(stats.truncnorm(-1, 15, 1).pdf(sizes), sizes / 8)
    assert_allclose(jax.jit(model.matrices)()[2], expected, 1e-12)


def test_the_mesh_is_tried_again_with_changed_and_uncertain_values(load):
    with pytest.warns(jd.DemographyWarning, match="some values of the parameters.*Widen it"):
        load(SMALL).with_parameters(spread=jd.LogNormal(0.4, 0.6))


def test_a_density_that_falls_between_the_midpoints_is_warned_of(load):
    with pytest.warns(jd.DemographyWarning, match="too coarse"):
        load(SMALL.replace("6, sd = 1", "6, sd = 0.001"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0, 16]", "[16, 0]", "from small to large"),
        ("count = 16", "count = 100000", "from 5 to 1,000"),
        ("0.5", '"size / 10"', "survival: it is 1.05 at size 10.5"),
        ("spread = 1", "spread = 0", "growth sd: it is 0 at size 0.5"),
        ("{ mean = 6, sd = 1 }", "6", "offspring: write the size"),
        ("count", 'eviction = "edge"\ncount', "Did you mean 'edges'"),
        ("[parameters]", 'stages = ["a"]\n[parameters]', "remove stages"),
    ],
)
def test_a_fault_is_refused_with_its_place(load, old, new, message):
    with pytest.raises(jd.InputError, match=message):
        load(SMALL.replace(old, new))
