"""The woodchat shrike models of Schaub and Kery (2022), as files beside their reference data."""

import json
from pathlib import Path

import pandas as pd

import jaxdemog as jd

_MODEL = """
stages = ["first_year", "older"]

[parameters]
sj = {{ uniform = [0, 1] }}
sa = {{ uniform = [0, 1] }}
p = {{ uniform = [0, 1] }}
f1 = {{ uniform = [0, 10] }}
f2 = {{ uniform = [0, 10] }}
sigma = {{ uniform = [0.5, 100] }}
N1_1 = {{ uniform = [1, 300] }}
N2_1 = {{ uniform = [1, 300] }}
{years}
[survival]
"first_year -> older" = "{sa}"
"older -> older" = "{sa}"

[reproduction]
"first_year -> first_year" = "{sj} * {f1} / 2"
"older -> first_year" = "{sj} * {f2} / 2"

[population]
initial = {{ first_year = "N1_1", older = "N2_1" }}
individuals = {individuals}

[observations.counts]
file = "counts.csv"
observed = "count"
normal = {{ mean = "total", sd = "sigma" }}

[observations.broods]
file = "broods.csv"
observed = "fledglings"
poisson = "broods * where(mother == 1, {f1}, {f2})"

[observations.young]
m_array = "young.csv"
phi = "where(since_marking == 0, {sj}, {sa})"
p = "p"

[observations.adults]
m_array = "adult.csv"
phi = "{sa}"
p = "p"
"""
_VARYING = {
    "sj": "expit(logit(sj) + z_sj)",
    "sa": "expit(logit(sa) + z_sa)",
    "f1": "f1 * exp(z_f1)",
    "f2": "f2 * exp(z_f2)",
}


def write(reference: Path, folder: Path) -> dict:
    """Write deterministic.toml, stochastic.toml and their tables. Returns the reference file."""
    problem = json.loads((reference / "integrated" / "woodchat.json").read_text())
    data, years = problem["data"], range(1, 21)
    pd.DataFrame({"year": years, "count": data["counts"]}).to_csv(
        folder / "counts.csv", index=False
    )
    broods = {"year": [*years] * 2, "mother": [1] * 20 + [2] * 20}
    for key in ("broods", "fledglings"):
        broods[key] = [n for row in data[f"{key}_by_mother_age_then_year"] for n in row]
    pd.DataFrame(broods).to_csv(folder / "broods.csv", index=False)
    for name in ("young", "adult"):
        table = pd.DataFrame(data[f"m_array_{name}"])
        table.to_csv(folder / f"{name}.csv", index=False, header=False)
    constant = _MODEL.format(years="", individuals="false", **{rate: rate for rate in _VARYING})
    lines = [f"sd_{rate} = {{ uniform = [0, 3] }}" for rate in _VARYING] + ["[years]"]
    lines += [f'z_{rate} = {{ normal = [0, "sd_{rate}"] }}' for rate in _VARYING]
    varying = _MODEL.format(years="\n".join(lines), individuals="true", **_VARYING)
    (folder / "deterministic.toml").write_text(constant)
    (folder / "stochastic.toml").write_text(varying)
    return problem


def misses(fit: jd.Inference, published: dict) -> list[str]:
    """The estimates whose mean is not within 0.15 sd of the published one, or sd within 10 %."""
    last = fit.numbers[fit.numbers["name"] == "total"].iloc[-1]
    ours = {name: (x.value, x.se) for name, x in fit.parameters.items()}
    ours["total_20"] = last["mean"], last["sd"]
    return [
        name
        for name, x in published.items()
        if abs(ours[name][0] - x["mean"]) > 0.15 * x["sd"] or abs(ours[name][1] / x["sd"] - 1) > 0.1
    ]
