import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from jaxdemog.core.compiling import BRIEF, compiled
from jaxdemog.io.model_tables import model_text

pytestmark = pytest.mark.usefixtures("x64")

LIFE = "age,lx,mx\n0,1,0\n1,0.5,1\n2,0.2,2\n"
FROM_1 = "age,survival,fecundity\n1,0.5,1\n2,0.4,2\n"
STAGES = "stage,duration,survival,fecundity\negg,1,0.4,0\nyoung,4,0.7,0\nadult,10,0.8,1\n"
COUNTS = """\
stage,fate,count,total offspring
small,small,20,0
small,large,10,0
small,dead,10,0
large,large,40,18
large,dead,10,2
"""
PROGRAM = """\
import jaxdemog as jd
print("building")
def life_cycle(p):
    return [[0, p["f"]], [0.5, 0]]
model = jd.Model(life_cycle, {"f": 8})
"""


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def saved(text, name="deer.csv"):
        Path(name).write_text(text, encoding="utf-8")
        return name

    return saved


@pytest.fixture
def document(saved):
    return lambda text, census=None: tomllib.loads(model_text(saved(text), None, census)[0])


def matrix(model):
    return np.asarray(compiled(BRIEF)(model.matrices)()[0])


@pytest.mark.parametrize(
    ("text", "census"),
    [
        ("age,alive,births,lx\n0,200,0,1\n1,100,1,0.5\n2,40,2,0.2\n", None),
        ("x,n,m,p\n0,80,,0.5\n1,40,1,0.4\n2,16,2,0\n3,0,,\n", None),
        ("Table 1\nAge (years);l(x);Lx;m(x)\n0-1;1000;750;0\n1-2;500;350;1\n2-3;200;100;2\n", None),
        ("age,qx,fecundity\n0,0.5,0\n1,0.6,1\n2,1,2\n", None),
        ("age,lx,mx\n1,0.5,1\n2,0.2,2\n", None),
        (FROM_1, "post-breeding"),
    ],
)
def test_each_way_of_writing_a_life_table_gives_the_same_model(document, text, census):
    found, expected = document(text, census), document(LIFE)
    assert found["ages"] == expected["ages"]
    assert found["parameters"] == pytest.approx(expected["parameters"])


def test_a_life_table_is_a_model_in_any_command_and_init_writes_its_file(cli, saved):
    rate = (0.5 + np.sqrt(0.25 + 4 * 0.4)) / 2  # Euler-Lotka's equation is a quadratic
    found = cli.json("analyze", saved("junk,1,2\n" + LIFE), "--skip", 1)
    assert_allclose(found["growth_rate"], rate)
    assert_allclose(found["life_table"]["survivorship"], [1, 0.5, 0.2])
    assert "was read as a life table" in " ".join(found["notes"])
    assert cli("init", "--from", saved(LIFE), "deer.toml").exit_code == 0
    assert_allclose(matrix(jd.load_model("deer.toml")), found["matrix"])
    assert "nothing is overwritten" in cli.error("init", "--from", "deer.csv", "deer.toml")
    assert "--census pre-breeding" in cli.error("sweep", saved(FROM_1))


@pytest.mark.parametrize(
    ("text", "census", "expected"),
    [
        (FROM_1.replace("0.4", "0"), "pre-breeding", [[1, 2], [0.5, 0]]),
        ("age,n,recruits\n1,10,1\n2,5,2\n", None, [[1, 2], [0.5, 0]]),
        ("age,px,mx\n0,0.5,0\n1+,0.75,2\n", None, [[1, 1.5], [0.5, 0.75]]),
        ("stage,years,s,recruits\na,1,0.5,0\nb,Inf,0.75,2\n", None, [[0, 2], [0.5, 0.75]]),
        (",duration,s,mx\na,1,0.5,0\nb,,0.75,2\n", None, [[1, 1.5], [0.5, 0.75]]),
    ],
)
def test_the_census_and_an_open_last_class_give_these_matrices(saved, text, census, expected):
    assert_allclose(matrix(jd.load_model(saved(text), census=census)), expected)


def test_rates_by_stage_have_the_growth_rate_of_their_ages(saved):
    rate = np.abs(np.linalg.eigvals(matrix(jd.load_model(saved(STAGES))))).max()
    assert_allclose(0.4 * 0.7**4 * np.sum(0.8 ** np.arange(10) / rate ** np.arange(5, 15)), 1)


@pytest.mark.parametrize(
    "text",
    [
        "from,small,large,dead,offspring\nsmall,20,10,10,0\nlarge,0,40,10,20\n",
        ",small,large\nsmall,20,\nlarge,10,40\ndead,10,10\noffspring,0,20\n",
        "stage,fate,n,small total\nlarge,large,40,20\nlarge,Dead,10,0\nsmall,dead,10,\n"
        "small,large,10,\nSmall,small,20,\n",
    ],
)
def test_each_way_of_writing_counts_of_fates_gives_the_same_model(document, text):
    assert document(text) == document(COUNTS)


def test_fates_give_the_observed_rates_and_the_errors_of_a_bootstrap(saved):
    random, stages = np.random.default_rng(1), np.array(["calf", "cow", "dead"])
    was = random.integers(2, size=600)
    became = np.array([random.choice(3, p=[[0.3, 0.3, 0.4], [0, 0.8, 0.2]][i]) for i in was])
    born = was * random.negative_binomial(1, 0.6, 600)
    rows = map("{},{},{}".format, stages[was], stages[became], born)
    model = jd.load_model(saved("\n".join(["stage,fate,offspring", *rows])))

    def rates(i):
        calves, cows = i[was[i] == 0], i[was[i] == 1]
        moved = [np.mean(became[rows] == to) for rows, to in ((calves, 0), (calves, 1), (cows, 1))]
        return [*moved, born[cows].mean()]

    stay, grow, live, breed = rates(np.arange(600))
    assert_allclose(matrix(model), [[stay, breed], [grow, live]])
    resampled = [rates(random.integers(600, size=600)) for _ in range(2000)]
    names = ["calf_to_calf", "calf_to_cow", "cow_to_cow", "calf_per_cow"]
    spread = [model.parameters[name].quantile(np.arange(0.5, 1e3) / 1e3).std() for name in names]
    assert_allclose(spread, np.std(resampled, axis=0), rtol=0.05)


def test_any_name_of_a_stage_stays_text(document):
    name = 'a"\\ #[é'
    quoted = '"' + name.replace('"', '""') + '"'
    assert document(STAGES.replace("egg", quoted))["stages"] == [name, "young", "adult"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LIFE.replace("0.2", "0.6"), "line 4, column 'lx': '0.6' is more than at the age before"),
        (LIFE.replace("lx", "survival"), "line 2, column 'survival': .* could be read two ways"),
        (LIFE.replace("mx", "Fx"), "no column that is surely a fecundity"),
        (LIFE.replace("mx", "recruits"), "survival is from birth"),
        (LIFE.replace("0,1,0", "0,1,1"), "line 2, column 'mx': '1' is at age 0"),
        (LIFE.replace("2,0.2,2", "5,0.2,2"), "line 4, column 'age': '5' is out of step"),
        (LIFE.replace("2,0.2,2", "2+,0.2,2"), r"line 4: an age with a \+ needs its survival"),
        (LIFE.replace("0.2,2", "0.2,"), "line 4, column 'mx': a missing value is no fecundity"),
        ("age,lx,mx\n0,1,\n1,0.5,\n", "no births at all"),
        ("age,lx,px,mx\n0,1,0.5,0\n1,0.5,0.8,1\n2,0.2,0,2\n", "line 4, column 'px'.* not agree"),
        ("age,lx,mx,births\n0,1,0,0\n1,0.5,1,3\n", "'mx' and 'births' could each be"),
        ("age,px,mx\n0,50,0\n1,0,4\n", "'50' is no chance"),
        (STAGES.replace(",4,", ",0.5,"), "line 3, column 'duration'"),
        (STAGES.replace("young", "egg"), "line 3, column 'stage'"),
        ("years,survival,fecundity\n2001,0.5,1\n2002,0.6,1\n", "is no model"),
        (COUNTS.replace("total ", ""), "could be read two ways"),
        (COUNTS.replace("small,large", "small,larg"), "line 3: the fate 'larg'.*mean 'large'"),
        (COUNTS.replace("small,large", "small,"), "line 3, column 'fate': a missing value"),
        (COUNTS.replace("40", "0.4"), "'0.4' is no number of individuals"),
        (COUNTS + "large,small,3,0\n", "which stage offspring enter"),
        (COUNTS.replace("total offspring", "mass"), "has no offspring"),
        (LIFE.replace("2,0.2,2", "2-9,0.2,2"), "line 4, column 'age': '2-9' spans several"),
        (LIFE.replace("2,0.2,2", "2-3,0.2,2"), "line 4, column 'age': '2-3' spans several"),
        ("age,px,mx\n0+,0.5,0\n1+,0.4,1\n2+,0.3,2\n", r"line 2, column 'age': '0\+' has a \+"),
        (LIFE.replace("mx", "births (per 1000 females)"), "not the number for one female"),
        (LIFE.replace("mx", "eggs (thousands)"), "not the number for one female"),
        (LIFE.replace("mx", "fecundity (%)"), "not the number for one female"),
        (LIFE.replace("mx", "offspring (both sexes)"), "not the daughters alone"),
        ("age,q (%),mx\n0,0.5,0\n1,1,4\n", r"'q \(%\)': .* not a chance from 0 to 1"),
        (STAGES.replace("survival", "survival (whole stage)"), "not that of one step"),
        (
            STAGES.replace("duration,survival", "duration (months),annual survival"),
            r"'duration \(months\)' goes by the month, but 'annual survival' by the year",
        ),
        (STAGES + "Adult,10,0.8,1\n", "line 5, column 'stage': 'Adult' is no name of its own"),
        ("class,years,s,mx\n2,4,0.7,0\n1,1,0.4,0\n3,9,0.8,1\n", "line 3.*'1' is out of order"),
        ("stage,years,P,G,mx\nyoung,4,0.6,0.1,0\nold,9,0.8,0,1\n", "surviving and staying"),
        (COUNTS.replace("count", "frequency (%)"), "not numbers of individuals"),
        (COUNTS + "large,large,0,7\n", "line 7, column 'total offspring': '7' has no parents"),
        (COUNTS + "dead,dead,5,0\n", "line 7: 'dead' is a fate, and no stage"),
        (COUNTS.replace("large,dead", "lrage,dead"), "enters 'small', 'lrage': correct any"),
    ],
)
def test_a_fault_or_a_second_reading_is_refused_with_its_place(saved, text, message):
    with pytest.raises(jd.InputError, match=message):
        jd.load_model(saved(text))


TALLIED = "".join(
    f"{plot},{row},{n + plot},{born}\n"
    for plot in (1, 2)
    for row, n, born in [("a,a", 20, 0), ("a,b", 9, 0), ("a,dead", 5, 0), ("b,dead", 30, 1)]
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            LIFE.replace("0,1,0", "0,0.8,0"),
            "line 2, column 'lx': 0.8 was taken as all the newborns",
        ),
        ("age,Lx,mx\n0,750,0\n1,350,1\n2,100,2\n", "750 was taken as all the newborns"),
        ("stage,years,s,mx\nadult,9,0.8,1\negg,1,0.4,0\n", "newborns were taken to be 'adult'"),
        (STAGES + "whole life,15,0.01,1\n", "line 5: 'whole life' .* the totals of the others"),
        (COUNTS + "large,dead,10,2\n", "line 7 repeats an earlier row"),
        (
            COUNTS.replace("offspring", "small") + "lrage,dead,3,0\n",
            "enter 'small', and never reach 'lrage'",
        ),
        (
            "from,large,small,dead,offspring\nlarge,40,0,10,20\nsmall,10,20,10,0\n",
            "enter 'large', and never reach 'small'.*must come first",
        ),
        ("from,a,b,dead,offspring\na,33,33,33,0\nb,0,80,20,20\n", "If they are percentages"),
        (
            "n,stage,fate,offspring each\n1,a,b,0\n2,a,dead,0\n3,b,b,2\n4,b,dead,1\n",
            "'n' was taken as numbers of individuals, but it counts up",
        ),
        ("plot,stage,fate,tally,offspring\n" + TALLIED, "one animal, and 'tally' was not used"),
    ],
)
def test_a_reading_that_is_possible_but_doubtful_is_warned_of(document, text, message):
    with pytest.warns(jd.DemographyWarning, match=message):
        document(text)


def test_brackets_that_change_nothing_are_read_and_a_short_time_step_is_said(saved, document):
    heading = "duration (days),survival (daily),fecundity (females sexed at 2 weeks)"
    text = STAGES.replace("duration,survival,fecundity", heading)
    assert document(text) == document(STAGES)
    assert "A time step is one day, for every rate." in model_text(saved(text), None, None)[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,px,mx\n0,0.5,0\n1,0.4,3\n", "some survive the last age"),
        ("age,alive,births\n0,200,0\n1,100,90\n", "divide it by the number alive"),
        (COUNTS.replace("large,dead,10,2\n", ""), "no 'large' died"),
        (COUNTS.replace("count,total ", "animals,"), "each row was taken as one animal"),
    ],
)
def test_a_doubtful_table_is_warned_of(document, text, message):
    with pytest.warns(jd.DemographyWarning, match=message):
        document(text)


def test_a_python_file_is_run_only_when_a_model_in_it_is_named(cli, saved):
    saved(PROGRAM + 'open("ran", "w").close()', "mine.py")
    assert "mine.py:NAME" in cli.error("sweep", "mine.py")
    cli("analyze", "mine.py")
    assert not Path("ran").exists()
    assert_allclose(cli.json("analyze", "mine.py:model", "--set", "f=2")["growth_rate"], 1)
    assert "Did you mean 'model'" in cli.error("sweep", "mine.py:modle")
    assert "is a function, not a Model" in cli.error("sweep", "mine.py:life_cycle")
    saved("x = 1\n1 / 0", "mine.py")
    assert "mine.py, line 2: ZeroDivisionError" in cli.error("sweep", "mine.py:model")
