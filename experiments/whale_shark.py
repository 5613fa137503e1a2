"""Whale sharks at Ningaloo Reef, from sightings to a decision.

Bradshaw, Mollet & Meekan (2007), Journal of Animal Ecology 76:480-489: Tables 3 and 4. Then, past
the paper: sightings and lengths at age are fitted, and the fits' uncertainty is carried to the
chance of decline, the measurement that would narrow it most, and the change that would stop it.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import Study, fitting, panels, parser
from jax.scipy.special import expit

import jaxdemog as jd

Values = Mapping[str, Any]

AGE = np.arange(1, 55)
MEAN_LENGTH, SD_LENGTH = 7.2, 1.4
PUBLISHED = {"l_inf": 13.7, "k": 0.0637, "l0": 0.58, "intercept": 0.966, "slope": 0.388}
FIELDWORK = (1992, 1993, 1994, 1995, 1996, 2003, 2004)
# By age at first breeding and years between litters, for scenarios 1 to 4: the growth rate, the
# mean age of mothers, and the elasticity to survival before maturity.
TABLES = {
    (13, 1): [
        (1.2658, 14.87, 0.8191),
        (1.0438, 16.53, 0.7412),
        (0.9500, 17.12, 0.7173),
        (0.9751, 20.61, 0.6015),
    ],
    (13, 2): [
        (1.2229, 14.67, 0.7798),
        (1.0078, 16.73, 0.6940),
        (0.9177, 17.52, 0.6658),
        (0.9470, 22.38, 0.5332),
    ],
    (25, 1): [
        (1.0508, 28.63, 0.8436),
        (0.9432, 30.91, 0.7836),
        (0.8715, 31.56, 0.7679),
        (0.9352, 35.45, 0.6859),
    ],
    (25, 2): [
        (1.0295, 28.55, 0.8183),
        (0.9244, 31.20, 0.7531),
        (0.8542, 31.95, 0.7364),
        (0.9178, 36.23, 0.6540),
    ],
}
TRIENNIAL = {13: 0.9325, 25: 0.9077}  # scenario 4, from the discussion


def survival_at(p: Values, age: np.ndarray) -> Any:
    length = jd.life_history.von_bertalanffy(age, p["l_inf"], p["k"], p["l0"])
    return expit(p["intercept"] + p["slope"] * (length - MEAN_LENGTH) / SD_LENGTH)


def leslie(p: Values, survival: Any) -> Any:
    breeding = {"maturity": p["alpha"], "breeding_interval": p["interval"]}
    return jd.leslie(survival, p["litter"] / 2, census="post-breeding", **breeding)


def four_scenarios(p: Values) -> Any:
    """`young` and `adult` scale survival, so that their elasticities are the paper's sums."""
    phi = survival_at(p, AGE)
    scenarios = [
        jnp.where(AGE == 1, 0.5, 0.825),
        jnp.where(AGE == 1, 0.5, jnp.where(AGE <= 12, phi[3:12].mean(), phi[12:20].mean())),
        phi[np.minimum(AGE, 13) - 1],
        phi[np.minimum(AGE, 25) - 1],
    ]
    survival = sum(jnp.where(p["scenario"] == i, s, 0) for i, s in enumerate(scenarios, 1))
    return leslie(p, survival * jnp.where(p["alpha"] >= AGE, p["young"], p["adult"]))


def managed(p: Values) -> Any:
    """Scenario 4, with each stage's death rate as a multiple of today's."""
    deaths = jnp.where(p["alpha"] >= AGE, p["young_deaths"], p["adult_deaths"])
    return leslie(p, survival_at(p, np.minimum(AGE, 25)) ** deaths)


def solve_scenarios() -> pd.DataFrame:
    varied = {"alpha": [13, 25], "interval": [1, 2, 3], "scenario": [1, 2, 3, 4]}
    varied |= {"litter": [300], "young": [1], "adult": [1]}
    model = jd.Model(four_scenarios, PUBLISHED | {name: x[0] for name, x in varied.items()})
    outputs = ["growth_rate", "generation_time_parent_age", "elasticity"]
    found = jd.sweep(model, jd.grid(**varied), outputs).to_pandas()
    return found.set_index(["alpha", "interval", "scenario"])


def reproduce(study: Study) -> None:
    found = solve_scenarios()
    figure, (axes,) = panels()
    study.say("\n== Tables 3 and 4, from the published estimates ==")
    for (alpha, interval), published in TABLES.items():
        ours = found.loc[alpha, interval]
        for scenario, (rate, age, elasticity) in enumerate(published, 1):
            row, case = (
                ours.loc[scenario],
                f"alpha {alpha}, interval {interval}, scenario {scenario}",
            )
            why = "not reproduced; cause unknown" * (scenario == 4 and alpha == 13)
            study.compare(f"{case}: growth rate", rate, row["growth_rate"], why)
            study.compare(f"{case}: mothers' age", age, row["generation_time_parent_age"], why)
            # The paper scales three elasticities to sum to 1. With biennial breeding it counts
            # time in litters, which doubles the weight of litter size.
            parts = [row[f"elasticity.{name}"] for name in ("young", "adult", "litter")]
            share = parts[0] / np.dot(parts, [1, 1, interval])
            if (alpha, interval, scenario) == (13, 1, 2):
                why = "the paper's own formula and mothers' age give 0.7416"
            study.compare(f"{case}: E(young)", elasticity, share, why)
        label = f"first litter at {alpha}, then every {('year', '2 years')[interval - 1]}"
        axes.plot(ours.index, ours["growth_rate"], "o-", label=label)
    for alpha, rate in TRIENNIAL.items():
        case, why = f"alpha {alpha}, interval 3, scenario 4", "not reproduced; cause unknown"
        study.compare(f"{case}: growth rate", rate, found["growth_rate"][alpha, 3, 4], why)
    study.say(
        "Scenarios 3 and 4 need first-year survival to follow length, where the text says 0.5.\n"
        "The biennial elasticities need alpha / 2, where the text says (alpha + 1) / 2."
    )
    rates = [[row[0] for row in published] for published in TABLES.values()]
    axes.plot([1, 2, 3, 4] * 4, np.ravel(rates), "k+", markersize=10, label="published")
    axes.axhline(1, color="0.5", linestyle=":")
    axes.set(xticks=[1, 2, 3, 4], xlabel="Survival scenario", ylabel="Growth rate (per year)")
    axes.legend(frameon=False, fontsize="small")
    study.figure("tables_3_and_4", figure)


def simulated_sightings() -> pd.DataFrame:
    """The paper's 75 sharks, years and rates, with first sightings spread evenly over the years."""
    random, rows = np.random.default_rng(0), []
    for shark, length in enumerate(np.round(2 * random.normal(MEAN_LENGTH, SD_LENGTH, 75)) / 2):
        logit = PUBLISHED["intercept"] + PUBLISHED["slope"] * (length - MEAN_LENGTH) / SD_LENGTH
        first, years_alive = random.choice(FIELDWORK), random.geometric(1 / (1 + math.exp(logit)))
        for year in FIELDWORK:
            if year == first or (first < year < first + years_alive and random.random() < 0.184):
                rows.append((f"S{shark}", year, length))
    return pd.DataFrame(rows, columns=["animal", "year", "length"])


def simulated_lengths() -> pd.DataFrame:
    """Forty sharks on the paper's assumed growth curve, with an assumed scatter of 10 %."""
    random = np.random.default_rng(0)
    age = random.integers(1, 36, 40)
    mean = jd.life_history.von_bertalanffy(age, *(PUBLISHED[x] for x in ("l_inf", "k", "l0")))
    return pd.DataFrame({"age": age, "length": np.round(mean * random.lognormal(0, 0.1, 40), 1)})


def fit_survival(sightings: Any) -> Any:
    """Survival by length if the sightings have lengths, and otherwise constant."""
    histories = jd.read_histories(sightings)
    table = histories.to_pandas().rename(columns=str.lower)
    anyone = np.any([[symbol == "1" for symbol in history] for history in table["ch"]], axis=0)
    no_fieldwork = {f"p:{year}": 0 for year in np.array(histories.occasions)[~anyone]}
    phi = "~length" if "length" in table else "~1"
    fit = jd.fit_cjs(histories, phi, ["~1", "~time"], fixed=no_fieldwork, drop_missing=True)
    if (fit.coefficients.query("parameter == 'phi'")["status"] != "ok").any():
        raise jd.InputError("these sightings are too few to estimate survival.")
    if "length" in table:
        require_metres(fit.predict()["length"][0])
    return fit


def fit_lengths(lengths: Any) -> Any:
    curve, at_birth = "von-bertalanffy", PUBLISHED["l0"]
    fit = jd.fit_growth(lengths, "age", "length", curve=curve, error="lognormal", l0=at_birth)
    require_metres(fit.predict([10])["size"][0])
    return fit


def require_metres(length: float) -> None:
    if not 1 < length < 20:
        raise jd.InputError(f"a typical length is {length:.4g}. Give lengths in metres.")


def joint_model(study: Study, survival: Any, growth: Any) -> jd.Model:
    study.section("Past the paper, 1: survival and growth")
    study.say(f"{survival.histories.n_animals} sharks. Years with no sighting had no fieldwork.")
    study.say(survival.models.to_string())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*on the boundary")  # only recapture is, and is not used
        draws, why = survival.draws(), "the paper's own sightings are unpublished"
    assumed = {"litter": jd.Uniform(150, 450), "alpha": jd.Integer(13, 25)}
    assumed["interval"] = jd.Integer(1, 3)
    study.say("Assumed: litters of 150 to 450, every 1 to 3 years, from an age of 13 to 25.")
    fitted = {"intercept": draws["beta_phi_intercept"]}
    if "beta_phi_length" in draws:
        fitted["intercept"] = fitted["intercept"] + MEAN_LENGTH * draws["beta_phi_length"]
        fitted["slope"] = SD_LENGTH * draws["beta_phi_length"]
        figure = survival.plot("survival by length")
        figure.axes[0].set_xlabel("Total length (m)")
    else:
        assumed["slope"], figure = jd.Uniform(0.2, 0.6), survival.plot()
        study.say(
            f"The sightings have no lengths. Their survival is taken as that at {MEAN_LENGTH} m, "
            "and the slope on length is assumed to be 0.2 to 0.6."
        )
        study.compare("constant survival", 0.825, survival.estimates["value"][0], why)
    study.figure("survival", figure)
    figure = growth.plot()
    figure.axes[0].set(xlabel="Age (years)", ylabel="Total length (m)")
    study.figure("growth", figure)

    today = {"young_deaths": 1, "adult_deaths": 1}
    model = jd.Model(managed, PUBLISHED | assumed | today, name="Whale shark")
    model = model.with_draws(fitted).with_draws(growth.draws(), l_inf="l_inf", k="k")
    for name in fitted:
        study.compare(f"logit survival, {name}", PUBLISHED[name], model.central[name], why)
    for name in ("l_inf", "k"):
        study.compare(name, PUBLISHED[name], model.central[name], "assumed in the paper")
    return model


def decide(study: Study, model: jd.Model) -> None:
    study.section("2: the chance of decline")
    sample = jd.sample(2**15)
    sweep = jd.sweep(model, sample, "growth_rate")
    lower, median, upper = np.quantile(sweep["growth_rate"], [0.025, 0.5, 0.975])
    study.say(f"Growth rate {median:.3f} (95 % interval {lower:.3f} to {upper:.3f}).")
    study.compare("chance of decline", 10 / 16, sweep.share_declining, "published: 10 of 16 models")
    study.figure("growth_rate", sweep.plot("distribution"))

    study.section("3: which measurement would narrow it most?")
    groups = {"survival": ["intercept", "slope"], "growth": ["l_inf", "k"]}
    indices = jd.sobol(model, 2**14, groups=groups)
    study.say(indices)
    study.figure("sobol_indices", indices.plot())

    study.section("4: the smallest change in death rates that gives a stable population")
    free = dict.fromkeys(("young_deaths", "adult_deaths"), (0, 3))
    change = jd.calibrate(model, {"growth_rate": 1}, free)
    study.say(change)
    for name, value in change.parameters.items():
        study.compare(f"{name}, as a multiple of today's", math.nan, value)
    if min(change.parameters.values()) > 1:
        study.say("At the central estimates it grows already: this is the loss that it could bear.")
    after = jd.sweep(change.model, sample, "growth_rate").share_declining
    why = "the change is sized for the central estimates"
    study.compare("chance of decline after that change", math.nan, after, why)
    safe = jd.calibrate(model, {"share_declining": 0.1}, free, samples=1024)
    for name, value in safe.parameters.items():
        study.compare(f"{name}, for a chance of decline of 10 %", math.nan, value)


def main(arguments: Sequence[str] | None = None) -> None:
    command = parser(__doc__, data="Sightings: animal, date or year, and if known length in m.")
    text = "A table of age in years and length in m. Without it, one is simulated."
    command.add_argument("--lengths", type=Path, metavar="FILE", help=text)
    options = command.parse_args(arguments)
    with fitting(command) as caught:
        survival = fit_survival(options.data or simulated_sightings())
        growth = fit_lengths(options.lengths or simulated_lengths())
    made_up = ["sightings"] * (not options.data) + ["lengths at age"] * (not options.lengths)
    study = Study(__doc__.splitlines()[0], options.out, simulated=" and ".join(made_up))
    for warning in caught:
        study.say(f"Warning: {warning.message}")
    reproduce(study)
    decide(study, joint_model(study, survival, growth))


if __name__ == "__main__":
    main()
