import numpy as np
import pandas as pd
import pytest

import jaxdemog as jd

RAY = ["--age-at-maturity", "5:6", "--max-age", "15:20", "--daughters", "0.25:0.5"]
STEADY = ["calibrate", "manta", "--target", "growth_rate=1"]


@pytest.fixture(scope="module")
def animals():
    rng = np.random.default_rng(0)
    age = np.minimum(rng.geometric(0.2, 150) - 1, 14)
    size = (200 - 140 * np.exp(-0.25 * age) + rng.normal(0, 8, 150)).round(1)
    sex = rng.choice(["<b>", "$x^{"], 150)
    mature = (size + rng.normal(0, 15, 150) > 150) * 1
    return pd.DataFrame({"age": age, "width": size, "sex": sex, "mature": mature})


@pytest.fixture(scope="module")
def file(animals, tmp_path_factory):
    """Saved as a continental spreadsheet saves it."""
    path = tmp_path_factory.mktemp("animals") / "rays.csv"
    text = animals.rename(columns=str.title).to_csv(index=False, sep=";", decimal=",")
    path.write_text("Simulated rays\n\n" + text, encoding="utf-16")
    return path


def saved(folder):
    return {path.name for path in folder.iterdir()} - {"report.html", "result.json"}


def test_growth(cli, file, animals, tmp_path):
    options = ["--size", "width", "--by", "sex", "--curve", "von-bertalanffy", "--out", tmp_path]
    models = cli.json("growth", file, *options)["models"]
    fit = jd.fit_growth(animals, size="width", by="sex", curve="von-bertalanffy")
    assert models == fit.to_dict()["models"]
    assert list(models[0]["estimates"]["l_inf"]) == ["value", "se", "lower", "upper"]
    assert {"growth.png", "residuals.png", "draws.csv", "size_at_age.csv"} < saved(tmp_path)
    assert "<b>" not in (tmp_path / "report.html").read_text()


def test_maturity(cli, file, animals, tmp_path):
    document = cli.json("maturity", file, "--size", "width", "--out", tmp_path)
    assert document["models"] == jd.fit_maturity(animals, "width").to_dict()["models"]
    assert {"maturity.png", "draws.csv"} < saved(tmp_path)


def test_a_catch_curves_draws_go_into_rmax(cli, file, animals, tmp_path):
    options = ["--ages", "1:", "--subsamples", "500", "--out", tmp_path / "z"]
    z = cli.json("catch-curve", file, *options)
    assert z["z"]["value"] == jd.catch_curve(animals, ages=(1, None)).z.value
    document = cli.json("rmax", *RAY, "--z", tmp_path / "z/draws.csv", "--out", tmp_path / "r")
    assert document["rmax"]["value"] == pytest.approx(0.077, abs=1e-3)
    fishing = z["subsampled_z"]["value"] - document["mortality"]["value"]
    assert document["fishing_mortality"]["value"] == pytest.approx(fishing, abs=0.005)
    assert {"rmax.png", "draws.csv"} < saved(tmp_path / "r")


def test_rmax_of_many_species(cli, tmp_path):
    (tmp_path / "species.csv").write_text("species,age_at_maturity\n=1+1,3\n$x^{,9\n")
    options = ["--mortality", "0.1", "--daughters", "1", "--out", tmp_path / "out"]
    ranked = cli.json("rmax", tmp_path / "species.csv", *options)["species"]
    assert [(row["rank"], row["name"]) for row in ranked] == [(1, "$x^{"), (2, "=1+1")]
    assert saved(tmp_path / "out") == {"ranking.png", "ranking.csv", "assumed_parameters.csv"}


def test_calibrate(cli, tmp_path):
    document = cli.json(*STEADY, "--free", "sigma_a", "--out", tmp_path)
    assert document["parameters"] == {"sigma_a": pytest.approx(0.8042778)}
    assert document["converged"] is True
    assumed = {"assumed_parameters.csv", "life_cycle.png"}
    assert saved(tmp_path) == {"response.png", "parameters.csv", "targets.csv", *assumed}
    document = cli.json(*STEADY, "--free", "sigma_a=:0.7")
    assert (document["converged"], document["parameters"]) == (False, {"sigma_a": 0.7})
    assert "cannot be reached" in document["warnings"][0]
    document = cli.json(
        *STEADY, "--free", "sigma_a", "--set", "sigma_a=0.6", "--set", "sigma_j=0.5"
    )
    assert (document["changes"]["sigma_a"]["before"], document["parameters"]["sigma_a"]) == (
        0.6,
        0.95,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (STEADY, "name the parameters to change"),
        ([*STEADY, "--free", "sigma_a=0.5"], "as LOW:HIGH"),
        ([*STEADY, "--free", "sigma_a,sigma_a"], "twice"),
        (["calibrate", "manta", "--target", "growth_rate", "--free", "sigma_a"], "OUTPUT=VALUE"),
        (["calibrate", "manta", "--target", "growth_rate=1,02"], "decimals with a point"),
        (["calibrate", "manta", "--target", "growth_rate=1+-0"], "standard error must be"),
        (["calibrate", "manta", "--target", "stable_stage=1,2"], "each stage: 3, not 2"),
        (["rmax", *RAY[:4], "--daughters", "1-2"], "as LOW:HIGH"),
        (["rmax", *RAY[:4], "--daughters", "1:"], "both its ends"),
        (["rmax", *RAY[:4]], "give either daughters"),
        (["growth", "absent.csv"], "absent.csv"),
        (["maturity", "absent.csv"], "either --age COLUMN or --size COLUMN"),
    ],
)
def test_bad_arguments_get_one_message(cli, arguments, message):
    assert message in cli.error(*arguments)
