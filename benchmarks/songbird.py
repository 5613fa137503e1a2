"""Data for the songbird template, simulated bird by bird without jaxdemog.

``python -m benchmarks.songbird 100`` fits so many data sets, each from its own draw of the priors,
and prints how often the 95 % intervals held the truth. It takes some seconds for each.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxdemog as jd

YEARS = np.arange(2010, 2025)
BROODS = np.array([18, 22, 25, 21, 24, 27, 23, 26, 20, 25, 28, 24, 22, 26, 25])


def _m_array(
    rng: np.random.Generator, released: int, first: float, later: float, p: float
) -> pd.DataFrame:
    size = len(YEARS) - 1
    cells = np.zeros((size, size + 1), int)
    for row in range(size):
        unseen = released
        for column in range(row, size):
            unseen = rng.binomial(unseen, first if column == row else later)
            cells[row, column] = rng.binomial(unseen, p)
            unseen -= cells[row, column]
        cells[row, -1] = released - cells[row].sum()
    table = pd.DataFrame(cells, columns=[*map(str, YEARS[1:]), "never seen"])
    return pd.concat([pd.DataFrame({"year": YEARS[:-1]}), table], axis=1)


def simulate(
    truth: dict[str, float], rng: np.random.Generator
) -> tuple[dict[str, pd.DataFrame], np.ndarray]:
    """The tables by data set, and the true totals."""
    first, adult, p = (truth[k] for k in ("first_survival", "adult_survival", "resighting"))
    brood = truth["fledglings"] * np.exp(rng.normal(0, truth["year_sd"], len(YEARS)))
    totals = [round(truth["founders"])]
    for size in brood[:-1]:
        n = min(totals[-1], 10**9)
        totals.append(rng.binomial(n, adult) + rng.poisson(n * size / 2 * first))
    pairs = np.round(totals * rng.lognormal(0, truth["count_sd"], len(YEARS)))
    tables = {
        "counts": pd.DataFrame({"year": YEARS, "pairs": np.where(YEARS == 2020, np.nan, pairs)}),
        "broods": pd.DataFrame(
            {"year": YEARS, "broods": BROODS, "fledged": rng.poisson(BROODS * brood)}
        ),
        "nestlings": _m_array(rng, 60, first, adult, p),
        "adults": _m_array(rng, 35, adult, adult, p),
    }
    return tables, np.array(totals)


def coverage(count: int) -> None:
    model, rng, rows = jd.load_model("songbird"), np.random.default_rng(0), []
    warnings.simplefilter("ignore", jd.DemographyWarning)
    while len(rows) < count:
        truth = {name: float(x.quantile(rng.random())) for name, x in model.parameters.items()}
        tables, totals = simulate(truth, rng)
        # To choose data sets by their data alone leaves a posterior's coverage as it is.
        if not tables["counts"]["pairs"].dropna().between(20, 2000).all():
            continue
        sets = {
            name: spec | {"file" if "file" in spec else "m_array": tables[name]}
            for name, spec in model.observations.items()
        }
        fit = jd.infer(model, observations=sets, samples=400, acceptance=0.85, seed=len(rows))
        held = {name: x.lower <= truth[name] <= x.upper for name, x in fit.parameters.items()}
        band = fit.numbers[fit.numbers["name"] == "total"]
        inside = (band["2.5%"] <= totals) & (totals <= band["97.5%"])
        rows.append(held | {"all": np.mean([*held.values()]), "totals": inside.mean()})
        print(len(rows), pd.DataFrame(rows).mean().round(3).to_dict(), flush=True)


if __name__ == "__main__":
    coverage(int(sys.argv[1]))
