"""Survival and decline of the reef manta rays off southern Mozambique.

Van der Ouderaa, Tibiriçá & Smallegange (preprint): Tables 2 and 3, the matrix model, and Figures 2
and 3. Then, past the paper: the chance of decline, and the survival that would stop it.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from common import Study, panels, parser
from scipy.special import expit, logit
from scipy.stats import chi2

import jaxdemog as jd

SURVIVAL, ERROR = 0.666, 0.155
RECAPTURE = (0, 0, 0.022, 0.209, 0.094)  # 2010 to 2014
SEXES = {"female": 182, "male": 106, "unknown": 39}
# Table 2: AICc and its weight. Table 3: chi-square, degrees of freedom and P.
RANKING = {
    "phi(.)p(.)": (126.299, 0.024),
    "phi(.)p(t)": (119.426, 0.748),
    "phi(t)p(.)": (127.163, 0.016),
    "phi(t)p(t)": (121.945, 0.212),
}
STEPS = ((7.669, 4, 0.105), (15.406, 4, 0.004), (1.937, 2, 0.380))
STABLE_STAGE = {"yearling": 0.155, "juvenile": 0.524, "adult": 0.321}
ELASTICITY = {
    "adult -> yearling": 0.093,
    "yearling -> juvenile": 0.093,
    "juvenile -> juvenile": 0.276,
    "juvenile -> adult": 0.093,
    "adult -> adult": 0.445,
}


def life_cycle(p: Mapping[str, Any]) -> Any:
    return jd.stage_durations(p["phi"], [1, 8, p["adult_years"]], [0, 0, p["fertility"]])


MANTA = jd.Model(
    life_cycle,
    {"phi": SURVIVAL, "adult_years": 31, "fertility": 0.375},
    list(STABLE_STAGE),
    name="Reef manta ray",
)


def simulated_histories() -> pd.DataFrame:
    """The paper's animals and rates. First sightings are not listed, and are spread evenly."""
    random = np.random.default_rng(0)
    sex = np.repeat(list(SEXES), list(SEXES.values()))
    first, alive = random.integers(0, 6, len(sex)), np.zeros(len(sex), bool)
    table = pd.DataFrame({"sex": sex})
    for t, p in enumerate((0, *RECAPTURE)):
        alive &= random.random(len(sex)) < SURVIVAL
        table[str(2009 + t)] = 1 * ((first == t) | (alive & (random.random(len(sex)) < p)))
        alive |= first == t
    return table


def check_statistics(study: Study) -> None:
    study.say("\n== Tables 2 and 3, recomputed from the paper's own statistics ==")
    support = {name: math.exp(-aicc / 2) for name, (aicc, _) in RANKING.items()}
    for name, (_, weight) in RANKING.items():
        study.compare(f"AICc weight of {name}", weight, support[name] / sum(support.values()))
    for step, (statistic, df, p_value) in enumerate(STEPS, 1):
        study.compare(f"P of likelihood-ratio test {step}", p_value, chi2.sf(statistic, df))
    reach = 1.96 * ERROR / (SURVIVAL * (1 - SURVIVAL))
    study.compare("survival, lower limit", 0.338, expit(logit(SURVIVAL) - reach))
    study.compare("survival, upper limit", 0.887, expit(logit(SURVIVAL) + reach))
    counted = {"ch": ["11"] * 3, "sex": list(SEXES), "freq": list(SEXES.values())}
    ratio = jd.read_histories(counted).sex_ratio()
    study.compare("sex ratio, chi-square", 20.05, ratio["chi_square"])


def check_matrix(study: Study) -> None:
    study.say("\n== The matrix model, at the published survival ==")
    found = jd.analyze(MANTA)
    study.compare("growth rate", 0.780, found.growth_rate)
    printed = jd.analyze(MANTA.with_parameters(adult_years=1e12)).growth_rate
    why = "the results need adults to leave after 31 years"
    study.compare("growth rate, printed matrix", 0.780, printed, why)
    why = "the paper's is what pups of both sexes would give"
    study.compare("lifetime reproductive success", 0.28, found.net_reproductive_rate, why)
    study.compare("generation time", 7.9, found.generation_time_log_ratio)
    study.compare("animals after ten years, from 500", 42, 500 * found.growth_rate**10)
    for stage, share in STABLE_STAGE.items():
        study.compare(f"stable share, {stage}", share, found.by_stage["stable_stage"][stage])
    for step, value in ELASTICITY.items():
        study.compare(f"elasticity, {step}", value, found.by_transition["elasticity"][step])
    study.figure("figure_2_life_cycle", found.plot("life_cycle"))


def animals_by_sex(histories: Any) -> Any:
    figure, (axes,) = panels()
    table = histories.to_pandas().rename(columns=str.lower)
    seen = np.array([[symbol == "1" for symbol in history] for history in table["ch"]])
    places = np.arange(len(histories.occasions))
    for sex, shift in (("male", -0.2), ("female", 0.2)):
        animals = table["freq"].abs() * table["sex"].str.lower().str.startswith(sex[0])
        axes.bar(places + shift, animals.to_numpy() @ seen, 0.4, label=sex)
    axes.set_xticks(places, histories.occasions, rotation=90 * (len(places) > 8))
    axes.set(xlabel="Occasion", ylabel="Animals seen")
    axes.legend(frameon=False)
    return figure


def fit_females(data: Any) -> tuple[Any, list[str]]:
    """The paper's four models, allowing for any overdispersion, and the warnings of misfit."""
    females = jd.read_histories(data, only={"sex": "female"})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jd.DemographyWarning)
        fit = jd.fit_cjs(females)
        if any("lack of fit" in str(warning.message) for warning in caught):
            fit = jd.fit_cjs(females, c_hat="tests")
    return fit, list(dict.fromkeys(str(warning.message) for warning in caught))


def go_further(study: Study, constant: Any) -> None:
    study.section("Past the paper: the chance of decline, given the uncertainty in survival")
    study.say(
        "Fertility is taken as 0.25 to 0.5: a pup every one or two years, half of them female."
    )
    manta = MANTA.with_parameters(fertility=jd.Uniform(0.25, 0.5))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*on the boundary")  # only recapture is, and is not used
        manta = manta.with_draws(constant.draws(10_000), phi="phi")
    sweep = jd.sweep(manta, jd.sample(2**16), "growth_rate")
    lower, median, upper = np.quantile(sweep["growth_rate"], [0.025, 0.5, 0.975])
    study.say(f"Growth rate {median:.3f} (95 % interval {lower:.3f} to {upper:.3f}).")
    study.compare("chance of decline", math.nan, sweep.share_declining)
    needed = jd.calibrate(MANTA, {"growth_rate": 1}, {"phi": (0, 1)}).parameters["phi"]
    study.compare("survival that gives a stable population", math.nan, needed)
    study.say("Animals that leave for good count as dead, so the true growth rate may be higher.")
    study.figure("growth_rate", sweep.plot("distribution"))
    futures = jd.simulate(manta, 2**14, initial=500, threshold=50, horizon=25, individuals=True)
    risk = futures.by_year["extinction_risk"]
    for years in (5, 25):
        study.compare(f"risk of falling from 500 below 50 in {years} years", math.nan, risk[years])
    study.figure("risk", futures.plot("risk"))


def main(arguments: Sequence[str] | None = None) -> None:
    command = parser(__doc__, data="Yearly capture histories or sightings, with a column sex.")
    options = command.parse_args(arguments)
    data = options.data or simulated_histories()
    try:
        everyone, (fit, doubts) = jd.read_histories(data), fit_females(data)
    except jd.InputError as error:
        command.exit(2, f"error: {error}\n")
    simulated = "" if options.data else "capture histories, from the published estimates"
    study = Study(__doc__.splitlines()[0], options.out, simulated=simulated)
    check_statistics(study)
    check_matrix(study)

    study.section("The paper's four survival models, on the females")
    for doubt in doubts:
        study.say(f"Warning: {doubt}")
    study.say(fit)
    constant = fit["phi(.)p(t)"]
    survival = constant.predict("phi").iloc[0]
    why = "the paper's own histories are unpublished"
    study.compare("survival under phi(.)p(t)", SURVIVAL, survival["value"], why)
    study.compare("its standard error", ERROR, survival["se"], why)
    study.figure("figure_3_animals_by_sex", animals_by_sex(everyone))
    study.figure("survival_by_year", fit.plot())
    study.figure("recapture_by_year", constant.plot("recapture"))
    if survival["status"] == "ok":
        go_further(study, constant)
    else:
        study.say(f"Survival is marked '{survival['status']}', so no chance of decline is given.")


if __name__ == "__main__":
    main()
