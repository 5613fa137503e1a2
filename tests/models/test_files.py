import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from jaxdemog.models.expressions import Expression

pytestmark = pytest.mark.usefixtures("x64")

FORMAT_1 = Path(__file__).parent / "format_1"
SMALL = """\
stages = ["young", "adult"]
[parameters]
s = { uniform = [0.5, 1.0] }
[derived]
half = "s / 2"
[survival]
"young -> adult" = "half"
"adult -> adult" = "s"
[reproduction]
"adult -> young" = 1.5
"""


def radius(model, **values):
    return np.abs(np.linalg.eigvals(model.matrices(values)[0])).max()


def test_a_lifespan_ends_the_ages_and_acts_in_steps(tmp_path):
    path = tmp_path / "shark.toml"
    path.write_text(
        "[parameters]\noldest = { value = 4.5, uniform = [3, 6] }\n[ages]\ncount = 6\n"
        'census = "pre-breeding"\nsurvival = 0.75\nfecundity = 1\nlifespan = "oldest"'
    )
    model = jd.load_model(path)
    table = jd.sweep(model, jd.grid(oldest=[4.5, 7]), ["growth_rate", "sensitivity"]).to_pandas()
    rate = {n: np.roots([-1, *0.75 ** np.arange(1, n + 1)]).real.max() for n in (3, 4, 5)}
    assert_allclose(table["growth_rate"], [rate[4], np.nan])
    assert_allclose(table["sensitivity.oldest"][0], (rate[5] - rate[3]) / 2)
    with pytest.raises(jd.InputError, match="lifespan: it is 7, but it must be from 1 to count"):
        model.with_parameters(oldest=7)
    with pytest.warns(jd.DemographyWarning, match="it can be 8.99"):
        model.with_parameters(oldest=jd.Uniform(3, 9))


def test_manta_gives_the_published_growth_rates():
    manta = jd.load_model("manta")
    assert_allclose(radius(manta, sigma_a=0.95), 1.0676, atol=5e-5)
    same = dict.fromkeys(["sigma_y", "sigma_j", "sigma_a"], 0.666)
    assert_allclose(radius(manta, **same, fertility=0.375), 0.7798, atol=5e-5)


@pytest.mark.parametrize(
    ("alpha", "interval", "expected"), [(13, 1, 0.9745), (13, 2, 0.9465), (25, 3, 0.9081)]
)
def test_whale_shark_gives_scenario_four(alpha, interval, expected):
    found = radius(jd.load_model("whale_shark"), alpha=alpha, interval=interval)
    assert_allclose(found, expected, atol=5e-5)


def test_files_of_format_1_keep_their_meaning():
    stages = jd.load_model(FORMAT_1 / "stages.toml")
    assert_allclose(stages.matrices()[0], [[0.3, 2], [0.1, 0.75]], rtol=1e-14)
    assert stages.parameters["b"] == jd.Beta(mean=0.75, sd=0.1)
    assert [s.names for s in stages.sources][:2] == [("b", "n"), ("t",)]
    ages = jd.load_model(FORMAT_1 / "ages.toml")
    assert ages.stages == ("age 1", "age 2", "age 3+")
    assert_allclose(ages.matrices()[0], [[0, 1, 1.5], [0.6, 0, 0], [0, 0.7, 0.7]], rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3*s^2", 0.75),
        ("-s^2", -0.25),
        ("2^3^2", 512),
        ("1 / 8", 0.125),
        ("s^-1", 2),
        ("where(0 < s <= 0.5 and not s == 1, 7, 9)", 7),
        ("min(3, s, 2) + max(1, 2) + abs(-1) + floor(2.7) + mod(7, 4)", 8.5),
        ("expit(logit(s)) * exp(log(4)) * sqrt(9)", 6),
        ("where(log(-s) > 0, 1, 2)", math.nan),
    ],
)
def test_formulas_mean_what_they_do_in_r(text, expected):
    assert_allclose(Expression(text, ["s"])({"s": jnp.array(0.5)}), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("young -> adult", "young -> adlut", r'\[survival\] "young -> adlut".*Did you mean .adult'),
        ('= "half"', '= "hafl"', "Did you mean 'half'"),
        ('"s / 2"', '"other"\nother = "half"', "cyclic: "),
        ('"s / 2"', '"' + "s + " * 2000 + 's"', "the limit is 4,000"),
        ('"s / 2"', '"' + "-" * 1000 + 's"', "operations deep"),
        ('"s / 2"', "\"__import__('os').getcwd()\"", "is not allowed"),
        ('"s / 2"', '"s.real"', "is not allowed"),
        ('"s / 2"', '"open(s)"', "no function is named 'open'"),
        ('"s / 2"', '"ifelse(s > 1, 1, 2)"', "Did you mean 'where'"),
        ('"s / 2"', '"0,5 * s"', "decimals with a point"),
        ("[0.5, 1.0]", "[1.0, 0.5]", r"\[parameters\] s: the bounds are reversed"),
        ("[0.5, 1.0]", "[0,5, 1,0]", "points in decimals"),
        ("uniform =", "value = 2, uniform =", "outside its range"),
        ("uniform", "unifrom", "Did you mean 'uniform'"),
        ("= 1.5", "= 1,5", "line 10.*decimals with a point"),
        ("[survival]", "[survivial]", "Did you mean 'survival'"),
        ("stages =", "format = 2\nstages =", "Upgrade"),
        ('"adult -> adult"', '"young->adult"', "given twice"),
        ("{ uniform = [0.5, 1.0] }", "55%", "0.55 for 55 %"),
        ("{ uniform = [0.5, 1.0] }", "0.4-0.7", "range as { uniform"),
        ("{ uniform = [0.5, 1.0] }", "{ min = 0.4, max = 0.7 }", "range as { uniform"),
        ("{ uniform = [0.5, 1.0] }", "{ mean = 0.5, sd = 0.1 }", "name the distribution"),
        ("{ uniform = [0.5, 1.0] }", "uniform(0.4, 0.7)", "distribution in braces"),
        ("{ uniform = [0.5, 1.0] }", "uniform = [0.4, 0.7]", "distribution in braces"),
        ("{ uniform = [0.5, 1.0] }", '"uniform(0.4, 0.7)"', "distribution without quotes"),
        ("1.0] }", "1.0]", "end with } on the same line"),
        ("s = {", "s adult = {", "no spaces"),
        ("s = {", "s.adult = {", "Write _adult in place of .adult"),
        ("s = {", "s <- {", "Write = after the name"),
        ("s = {", "\u03c6 = {", "Greek letters in quotes"),
        ('["young", "adult"]', "[young, adult]", "each in quotes"),
        ('"adult"]', '"adult"', "bracket above this line"),
        ("[parameters]", '[parameters]\nstages = ["a"]', "above the first section"),
        ("[derived]", "[parameters]", "section is given twice"),
        ("stages =", "```toml\nstages =", "Remove this line"),
        ("stages =", "{\\rtf1\nstages =", "plain text"),
        ('"s / 2"', '"s / 2', "quote is not closed"),
        ("stages =", 'name = "C:\\data"\nstages =', "write / in place of"),
        ('"s / 2"', "s / 2", "formulas in quotes"),
        ('"s / 2"', '"s (1 - s)"', r"write s \* \("),
        ('"s / 2"', '"e^(-s)"', r"write exp\(x\)"),
        ('"s / 2"', '"=s / 2"', "Leave out the ="),
        ('"s / 2"', '"exp(-s"', "do not pair up"),
    ],
    ids=lambda x: x[:20],
)
def test_faults_are_named_with_their_place(tmp_path, old, new, message):
    (tmp_path / "m.toml").write_text(SMALL.replace(old, new))
    with pytest.raises(jd.InputError, match=f"m.toml.*{message}"):
        jd.load_model(tmp_path / "m.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("adult -> young", "young -> adult", "nothing leads from 'adult' to 'young'"),
        ("young -> adult", "young -> young", "nothing leads from 'young' to 'adult'"),
        ('"adult"]', '"adult", "old"]', "no one ever enters 'old'"),
        ("uniform = [0.5, 1.0]", "beta = [0.8, 0.05]", "write beta = { mean = 0.8, sd = 0.05 }"),
        ("uniform = [0.5, 1.0]", "lognormal = [4, 1]", r"the median is exp\(4\)"),
    ],
)
def test_slips_that_still_give_a_number_are_warned_of(tmp_path, old, new, message):
    (tmp_path / "m.toml").write_text(SMALL.replace(old, new))
    with pytest.warns(jd.DemographyWarning, match=message):
        jd.load_model(tmp_path / "m.toml")


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("beta = [0.5, 0.5]", jd.Beta(0.5, 0.5)),
        ("beta = [8, 2]", jd.Beta(8, 2)),
        ("beta = { a = 0.8, b = 0.05 }", jd.Beta(0.8, 0.05)),
        ("lognormal = { meanlog = 4, sdlog = 1 }", jd.LogNormal(4, 1)),
    ],
)
def test_what_is_plainly_meant_gets_no_warning(tmp_path, spec, expected):
    text = SMALL.replace("uniform = [0.5, 1.0]", spec).replace('"adult"]', '"adult", "old"]')
    (tmp_path / "m.toml").write_text(text.replace("adult -> adult", "adult -> old"))
    assert jd.load_model(tmp_path / "m.toml").parameters["s"] == expected


def test_the_census_is_never_guessed(tmp_path):
    (tmp_path / "m.toml").write_text("[ages]\ncount = 3\nsurvival = 0.5\nfecundity = 1\n")
    with pytest.raises(jd.InputError, match="census is missing"):
        jd.load_model(tmp_path / "m.toml")


def test_an_unreadable_letter_is_named_as_the_cause(tmp_path):
    (tmp_path / "m.toml").write_bytes(b'name = "\x81"\n' + SMALL.encode())
    with pytest.raises(jd.InputError, match="Save the file as UTF-8"):
        jd.load_model(tmp_path / "m.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    text = SMALL.replace("young", "bébé").replace("\n", "\r\n")
    (tmp_path / "m.toml").write_bytes(text.encode(encoding))
    model = jd.load_model(tmp_path / "m.toml")
    assert model.stages == ("bébé", "adult")
    assert_allclose(model.matrices()[0], [[0, 1.5], [0.375, 0.75]])


@pytest.mark.parametrize(
    ("life_cycle", "message"),
    [
        (lambda p: np.array([[p["s"]]]), "jnp.array"),
        (lambda p: jnp.ones((1, 1)) * (1 if p["s"] > 0 else 0), "jnp.where"),
        (lambda p: jnp.ones((1, 1)) * p["ss"], "Did you mean 's'"),
        (lambda p: jnp.ones((2, 3)), "square"),
        (lambda p: None, "returned None"),
    ],
)
def test_faults_of_python_models(life_cycle, message):
    with pytest.raises(jd.InputError, match=message):
        jd.Model(life_cycle, {"s": 0.5})
