"""The joint density at one point, against SciPy, enumeration and a filter written apart."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdemog as jd
from jaxdemog.core.compiling import BRIEF, usable
from jaxdemog.fitting.integrated.joint import Joint
from jaxdemog.fitting.integrated.observations import read_observations, years_of
from jaxdemog.inference.coordinates import Coordinates
from jaxdemog.inference.frames import SamplerFrame

pytestmark = pytest.mark.usefixtures("x64")
KNOWN = {"s": jd.Uniform(0.4, 0.8), "f": 0.9, "see": 0.5}  # at coordinate 0, s is 0.6
YEARS = [2000, 2001, 2001, 2003]


def life_cycle(p):
    return jnp.array([[0, 0], [0.3, p["s"]]]), jnp.array([[0, p["f"]], [0, 0]])


def model_of(life_cycle=life_cycle, initial=(30, 70), years=None, totals=None, **population):
    population = {"initial": list(initial), **population}
    stages = ["young", "old"]
    return jd.Model(life_cycle, KNOWN, stages, population=population, years=years, totals=totals)


def joint_of(model, observations):
    sets = read_observations(model, observations, model.folder, None)
    years = years_of(model, sets)
    return Joint(model.with_population(first_year=years[0]), sets, years, None)


def briefly(function):
    return jax.jit(function, compiler_options=usable(BRIEF))


def densities(model, observations, noise=()):
    joint = joint_of(model, observations)
    found = briefly(lambda x: joint.evaluated(joint.data, x).log_densities)(np.r_[0.0, noise])
    return jax.device_get(found)


def test_each_family_on_the_projected_numbers():
    A = np.array([[0, 0.9], [0.3, 0.6]])
    n = np.array([np.linalg.matrix_power(A, t - 2000) @ [30, 70] for t in YEARS])
    y, effort, total = np.array([95, 80, 0, 101]), np.array([1, 0.9, 0.01, 1.2]), n.sum(axis=1)
    table = {"Year": YEARS, "total": y, "Survey effort": effort, "index": y + 1, "n": y + 9}
    m, variance = total * effort, np.log1p(0.04)
    expected = {
        "normal": ({"mean": "total", "sd": "10 * s"}, stats.norm.logpdf(y, total, 6)),
        "poisson": ("total * survey_effort", stats.poisson.logpmf(y, m)),
        "binomial": (
            {"trials": "n", "chance": "old / total"},
            stats.binom.logpmf(y, y + 9, n[:, 1] / total),
        ),
        "negative_binomial": (
            {"mean": "total", "size": 4},
            stats.nbinom.logpmf(y, 4, 4 / (4 + total)),
        ),
        "lognormal": (
            {"mean": "total", "sd": "0.2 * total"},
            stats.lognorm.logpdf(y + 1, variance**0.5, scale=total * np.exp(-variance / 2)),
        ),
    }
    sets = {k: {"file": table, "observed": "total", k: x[0]} for k, x in expected.items()}
    sets["lognormal"] |= {"observed": "index", "file": {"year": YEARS, "index": y + 1}}
    for family, found in densities(model_of(), sets).items():
        np.testing.assert_allclose(found, expected[family][1], 1e-10)


def test_the_filter_and_smoother_equal_one_joint_normal_when_fates_are_certain_or_poisson():
    # The adults never die or change in number, so the noise does not depend on the data.
    def steady(p):
        return jnp.array([[0.0, 0], [0, 1]]), jnp.array([[0, p["s"]], [0, 0]])

    y = np.array([104.0, 100, 121, 118])
    sets = {
        "c": {
            "file": {"year": YEARS, "y": y},
            "observed": "y",
            "normal": {"mean": "total", "sd": 5},
        }
    }
    joint = joint_of(model_of(steady, individuals=True), sets)
    luck = np.r_[np.zeros((1, 8)), np.eye(8)].reshape(9, 4, 2)
    found = briefly(jax.vmap(lambda z: joint.evaluated(joint.data, np.zeros(1), z)))(luck)
    picks = np.eye(4)[[0, 1, 1, 3]]
    mean, prior = np.array([100, 112, 112, 112]), np.diag([0, 42.0, 42, 42])
    spread = picks @ prior @ picks.T + 25 * np.eye(4)
    expected = stats.multivariate_normal.logpdf(y, picks @ mean, spread)
    assert found.log_densities["c"][0].sum() == pytest.approx(expected)
    gain, totals = prior @ picks.T @ np.linalg.inv(spread), np.asarray(found.numbers["total"])
    np.testing.assert_allclose(totals[0], mean + gain @ (y - picks @ mean), 1e-6)
    moves = totals[1:] - totals[0]
    np.testing.assert_allclose(moves.T @ moves, prior - gain @ picks @ prior, atol=1e-4)


def test_the_filter_is_near_the_exact_likelihood_of_whole_animals_with_crowding():
    def crowded(p):
        births = p["f"] * jnp.exp(p["z"]) / (1 + p["total"] / 60)
        return jnp.array([[p["s"]]]), jnp.array([[births]])

    years = {"z": {"normal": [0, 0.2], "autocorrelation": 0.6}}
    model = jd.Model(
        crowded, KNOWN, ["all"], years=years, population={"initial": [50], "individuals": True}
    )
    noise, y, n = np.array([1.0, -0.5, 0.3, 0, 2]), [48, 66, 59, 75, 70], np.arange(160)
    sets = {"c": {"file": {"year": range(5), "y": y}, "observed": "y", "poisson": "total"}}
    chances, exact, z = (n == 50) * 1.0, 0.0, noise[0]
    for count, fresh in zip(y, [*noise[1:], 0], strict=True):
        chances = chances * stats.poisson.pmf(count, n)
        exact += np.log(chances.sum())
        births = stats.poisson.pmf(n, (n * 0.9 * np.exp(0.2 * z) / (1 + n / 60))[:, None])
        moves = [np.convolve(stats.binom.pmf(n, k, 0.6), births[k])[: len(n)] for k in n]
        chances, z = chances @ np.array(moves) / chances.sum(), 0.6 * z + 0.8 * fresh
    assert densities(model, sets, noise)["c"].sum() == pytest.approx(exact, abs=0.05)


def chance_of(history, years, survival, see):
    """By summing over the year of death."""
    first, last, total = history.index("1"), history.rindex("1"), 0.0
    for end in range(years[last], years[-1] + 1):
        chance = np.prod([survival(t, t - years[first]) for t in range(years[first], end)])
        chance *= 1 - survival(end, end - years[first]) * (end < years[-1])
        for mark, year in list(zip(history, years, strict=True))[first + 1 :]:
            chance *= {"1": see(year), "0": 1 - see(year), ".": 1}[mark] if year <= end else 1
        total += chance
    return total


def test_histories_with_gaps_groups_and_yearly_rates_against_enumeration():
    years, weather = [2000, 2001, 2003, 2004], [1, 0.8, 1.1, 0.9, 1.2]
    histories = ["1.01", "11.0", *[*map("".join, itertools.product("01", repeat=4))][1:]]
    rng = np.random.default_rng(0)
    freq, sex = rng.integers(1, 9, 17), rng.choice(["male", "female"], 17)
    birds = {
        "histories": {"ch": histories, "freq": freq, "sex": sex},
        "start": 2000,
        "intervals": [1, 2, 1],
        "phi": "where(since_marking < 1, 0.3, s) * weather * (1 - 0.1 * sex_male)",
        "p": "see + (year - 2000) / 20",
    }
    expected = 0.0
    for history, count, label in zip(histories, freq, sex, strict=True):
        own = 0.9 if label == "male" else 1

        def survival(year, since, own=own):
            return (0.6 if since else 0.3) * weather[year - 2000] * own

        expected += count * np.log(chance_of(history, years, survival, lambda t: t / 20 - 99.5))
    found = densities(model_of(years={"weather": {"series": weather}}), {"birds": birds})
    assert found["birds"].sum() == pytest.approx(expected)


def test_an_m_array_is_multinomial_however_it_is_laid_out(tmp_path):
    layouts = [
        "5,2,13\n0,7,9\n",
        "year,2001,2002,never seen\n2000,5,2,13\n2001,,7,9\n",
        "Ringed birds\n\nRelease year;Released;2001;2002\n2000;20;5;2\n2001;16;-;7\n",
        '"","2","3","never"\n"1",5,2,13\n"2",0,7,9\n',
        "year,released,2001,2002,never\n2000,20,5,2,13\n2001,16,0,7,9\n",
        "year,2001,2002,Total marked\n2000,5,2,20\n2001,0,7,16\n",
        "year,R(i),X2001,X2002,r(i)\n2000,20,5,2,7\n2001,16,0,7,7\n",
    ]
    sets = {}
    for i, text in enumerate(layouts):
        (path := tmp_path / f"{i}.csv").write_text(text)
        sets[str(i)] = {"m_array": path, "phi": "where(since_marking == 0, 0.3, s)", "p": "see"}
    expected = np.log([0.15, 0.045, 0.805, 0.15, 0.85]) @ [5, 2, 13, 7, 9]
    for found in densities(model_of(), sets).values():
        assert found.sum() == pytest.approx(expected)


def test_dependent_priors_keep_their_margins_and_ties():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        np.exp(rng.multivariate_normal([0, 0], [[0.1, -0.06], [-0.06, 0.1]], 9000))
    )
    known = {"a": jd.Beta(2, 5), "b": jd.Gamma(3, 2), ("x", "y", "z"): jd.Dirichlet([2, 3, 4])}
    model = jd.Model(lambda p: jnp.eye(1), known | {"u": 1, "v": 1}, correlations={("a", "b"): 0.7})
    coordinates = Coordinates(model.with_draws(table.set_axis(["u", "v"], axis=1)))
    drawn = np.column_stack([x.quantile(rng.random(20_000)) for x in coordinates.priors])
    free = briefly(coordinates.bounds.release)(drawn)
    found = pd.DataFrame(briefly(jax.vmap(coordinates.values))(free)[0])
    means = [2 / 7, 1.5, 2 / 9, 3 / 9, 4 / 9, *table.mean()]
    np.testing.assert_allclose(found[[*"abxyzuv"]].mean(), means, 0.015)
    np.testing.assert_allclose(found[[*"uv"]].cov(), table.cov(), 0.04)
    scores = stats.norm.ppf([stats.beta.cdf(found.a, 2, 5), stats.gamma.cdf(found.b, 3, scale=0.5)])
    assert np.corrcoef(scores)[0, 1] == pytest.approx(0.7, abs=0.015)
    slopes = briefly(jax.grad(lambda x: coordinates.values(x)[0]["a"]))(np.zeros(6))
    assert np.linalg.norm(slopes) == pytest.approx(
        stats.norm.pdf(0) / stats.beta(2, 5).pdf(stats.beta(2, 5).median())
    )


@pytest.mark.parametrize("reach", [0, 0.1, 3, 400])
def test_a_frames_jacobian_is_that_of_its_map(reach):
    frame = SamplerFrame(np.zeros(1), np.eye(1), np.array([reach]))
    x = np.random.default_rng(0).uniform(-reach - 9, reach + 9, (50, 1))
    slopes = (frame.free(x + 1e-5, np)[0] - frame.free(x - 1e-5, np)[0])[:, 0] / 2e-5
    assert np.ptp(np.log(slopes) - frame.free(x, np)[1]) < 1e-5


def test_the_template_brings_its_data_and_they_favour_the_rates_that_made_them(cli, tmp_path):
    assert cli("init", "songbird", tmp_path / "bird.toml").exit_code == 0
    model, built_in = jd.load_model(tmp_path / "bird.toml"), jd.load_model("songbird")
    joint, other = joint_of(model, model.observations), joint_of(built_in, built_in.observations)
    assert joint.years == other.years == range(2010, 2025)
    rates = np.array([[0.3, s, 3.1, 0.15, 0.6, 0.08, 90] for s in (0.45, 0.55, 0.65)])
    free = np.c_[briefly(joint.coordinates.bounds.release)(rates), np.zeros((3, 15))]
    potential = briefly(lambda x: joint.evaluated(joint.data, x).potential)
    assert np.argmin([potential(x) for x in free]) == 1
    (tmp_path / "songbird_counts.csv").write_text("year,pairs\n2010,0\n")
    assert "nothing is overwritten" in cli.error("init", "songbird", tmp_path / "other.toml")
    assert "songbird_counts.csv, line 2: 'pairs' is 0" in cli.error("infer", tmp_path / "bird.toml")


COUNTS = {"file": {"year": [2000, 2001], "y": [90, 95]}, "observed": "y", "poisson": "total"}
RATES = {"phi": "s", "p": "see"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"file": "nothing.csv"}, r"\[observations.a\].*nothing.csv"),
        ({"observed": "why"}, "has no column 'why'"),
        ({"poisson": "totl"}, "poisson: nothing is named 'totl'. Did you mean 'total'"),
        ({"poison": 1}, "Did you mean 'poisson'"),
        ({"normal": {}}, "one distribution"),
        (
            {"file": {"y": [90, 95]}},
            "total differs by year, but the table has no column named year",
        ),
        ({"file": {"year": [1, 2], "y": [90, 95]}}, r"\(1 to 2\).*\(2000 to 2001\) do not overlap"),
        ({"file": {"year": [2000.5], "y": [90]}}, "row 0: 'year' is '2000.5'"),
        ({"file": {"year": [2000, 9000], "y": [9, 9]}}, "The limit is 1,000 years"),
        ({"file": {"year": [2000], "y": [9.5]}}, "row 0: Poisson error needs counts"),
        ({"file": {"year": [2000], "y": [9], "s": [1]}, "poisson": "s"}, "both a column"),
        (
            {"file": {"year": [2000], "y": [9], "e": [None]}, "poisson": "e"},
            "row 0: 'e' is missing",
        ),
        ({"poisson": "total * (year > 2000)"}, r"a\]: the table, row 0: .*90.* is not possible"),
    ],
)
def test_a_faulty_table_is_refused_with_its_place(change, message):
    with pytest.raises(jd.InputError, match=message):
        jd.infer(model_of(), observations={"a": COUNTS | change, "b": COUNTS})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5,2\n0,7\n", "has 2 rows and 2 columns"),
        ("year,2001,2002\n2000,5,2\n2001,0,7\n", "has 2 rows and 2 columns"),
        ("5,2,13\n1,7,9\n", "line 2.*before their release"),
        ("5,2,13\n0,7.5,9\n", "line 2.*is not a count"),
        ("5,2,-3\n0,7,9\n", "line 1.*is not a count"),
        ("year,a,b,never\n2000,5,2,13\n2002,0,7,9\n", "line 3: the release year 2002 follows 2000"),
        ("year,2002,2003,never\n2000,5,2,13\n2001,0,7,9\n", "must be the years 2001 to 2002"),
        ("released,a,b,never\n21,5,2,13\n16,0,7,9\n", "line 2: 21 were released"),
        ("year,2001,2002,total\n2000,5,2,7\n2001,0,8,8\n", "'total', is each row's total seen"),
        ("year,2001,2002,r\n2000,5,2,7\n2001,0,8,8\n", "'r', is each row's total seen"),
        ("5,2,7\n0,8,8\n", "is each row's total seen again. Add a column named released"),
        ("year,X2002,X2003,never\n2000,5,2,13\n2001,0,7,9\n", "must be the years 2001 to 2002"),
    ],
)
def test_a_malformed_m_array_is_refused_with_its_place(text, message, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(jd.InputError, match=message):
        jd.infer(model_of(), observations={"a": {"m_array": tmp_path / "m.csv", **RATES}})


def read_one(tmp_path, text, spec):
    (tmp_path / "data.csv").write_text(text)
    source = {"file" if "observed" in spec else "m_array": "data.csv"}
    return read_observations(model_of(), {"a": spec | source}, tmp_path, None)["a"]


BY_SITE = "year,site,y\n2000,a,40\n2000,b,50\n2001,a,45\n2001,b,52\n"


@pytest.mark.parametrize(
    ("text", "spec", "message"),
    [
        (
            "year,2001,2002,sum\n2000,5,2,20\n2001,0,7,16\n",
            RATES,
            "'sum', was taken as those never",
        ),
        (
            "year,2001,2002,2003\n2000,5,2,1\n2001,0,7,3\n",
            RATES,
            "'2003', was taken as those never",
        ),
        ("year,y\n98,90\n99,95\n00,91\n01,97\n", COUNTS, "line 2: the years jump from 1 to 98"),
        ("year,y\n2001,90\n2020,95\n2003,91\n", COUNTS, "line 3: the years jump from 2003 to 2020"),
        ("year,y\n1901,90\n2002,95\n2003,91\n", COUNTS, "line 2: the years jump from 1901 to 2002"),
        ("year,y\n2001,90\n2002,95\n2003,91\n2002,95\n", COUNTS, "line 5 repeats an earlier row"),
        (BY_SITE, COUNTS, "a row for each 'site', and each row was taken as a count of 'total'"),
    ],
)
def test_a_doubtful_reading_is_warned_of(tmp_path, text, spec, message):
    with pytest.warns(jd.DemographyWarning, match=message):
        read_one(tmp_path, text, spec)


@pytest.mark.parametrize(
    ("text", "mean", "years"),
    [
        ("year,y\n1970,60\n2001,90\n2002,95\n", "total", [1970, 2001, 2002]),
        ("year,y\n2001,90\n2001,90\n2002,95\n2002,93\n2003,9\n", "total", [2001, 2002, 2003]),
        (BY_SITE, "f", [2000, 2001]),
    ],
)
def test_an_early_count_repeated_counts_and_pooled_sites_are_not_doubted(
    tmp_path, text, mean, years
):
    assert np.unique(read_one(tmp_path, text, COUNTS | {"poisson": mean}).years).tolist() == years


def test_what_cannot_be_estimated_is_refused():
    for model, message in [
        (model_of(years={"storm": {"chance": 0.1}}), "storm takes whole values"),
        (model_of().with_parameters(f=jd.Integer(1, 3)), "f takes whole values"),
        (model_of().with_parameters(s=0.5), "every parameter is fixed"),
        (model_of().with_population(initial=None), "total needs the numbers in the first year"),
        (model_of(first_year=2001), "before the model's first_year"),
    ]:
        with pytest.raises(jd.InputError, match=message):
            jd.infer(model, observations={"a": COUNTS})
    with pytest.raises(jd.InputError, match=r"no \[observations\]"):
        jd.infer("manta")
