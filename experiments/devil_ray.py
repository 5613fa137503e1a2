"""Spinetail devil rays in the Gulf of California: growth, mortality and rmax.

Pardo, Kindsvater, Cuevas-Zimbron, Sosa-Nishizaki, Perez-Jimenez & Dulvy (2016), Scientific Reports
6:33745: Table 2 and Figures 1 to 4. Then, past the paper: how much fishing the population could
bear, and which measurement would best tell whether it declines.
"""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import COLOURS, Study, fitting, panels, parser

import jaxdemog as jd

LARGEST_KNOWN = 3100  # disc width, mm
SCATTER = {"sigma": "half_cauchy(30000)"}
PRIORS = {
    "strong": {
        "l_inf": "normal(3100 * kappa, 100)",
        "k": "beta(1.05, 1.5)",
        "l0": "normal(880, 200)",
        "kappa": "gamma(1000, 990)",
    },
    "weaker": {
        "l_inf": "normal(3100 * kappa, 400)",
        "k": "beta(1.05, 1.1)",
        "l0": "normal(880, 300)",
        "kappa": "gamma(200, 198)",
    },
    # Table 1 lists a kappa here too, but nothing depends on it.
    "flat": {"l_inf": "uniform(0, 4000)", "k": "uniform(0, 2)", "l0": "uniform(0, 2000)"},
}
# Each published value, with its 2.5 % and 97.5 % points.
TABLE_2 = {
    "strong": {
        "l_inf": (2999, 2711, 3295),
        "k": (0.12, 0.086, 0.169),
        "sigma": (0.106, 0.088, 0.13),
    },
    "weaker": {
        "l_inf": (2515, 2232, 3018),
        "k": (0.221, 0.11, 0.353),
        "sigma": (0.102, 0.084, 0.124),
    },
    "flat": {
        "l_inf": (2386, 2175, 2744),
        "k": (0.268, 0.144, 0.406),
        "sigma": (0.102, 0.084, 0.124),
    },
}
LIFE = {"age_at_maturity": (5, 6), "max_age": (15, 20), "daughters": (0.25, 0.5)}
# Flat priors leave l_inf a long, thin tail, which a chain seldom visits.
SAMPLES = {"strong": 3000, "weaker": 3000, "flat": 12_000}
SUBSAMPLES = 20_000
OTHER_DATA = "not the authors' own data"


def simulated_rays() -> pd.DataFrame:
    """51 rays by the paper's Z and strong-prior curve. The catch's rise to age 5 is assumed."""
    random, ages = np.random.default_rng(0), np.arange(1, 21)
    share = np.exp(-0.254 * ages) * np.minimum(ages / 5, 1) ** 2
    age = random.choice(ages, 51, p=share / share.sum())
    width = (2999 - (2999 - 880) * np.exp(-0.12 * age)) * random.lognormal(0, 0.106, 51)
    return pd.DataFrame({"age": age, "dw_mm": width.round()})


def fit_all(rays: Any, among: Path | None) -> tuple[dict[str, Any], dict[str, Any], Any]:
    """The growth fits by priors, the catch curves by the ages used, and rmax."""
    catch = {
        "all ages": jd.catch_curve(rays, subsamples=SUBSAMPLES),
        "below age 10": jd.catch_curve(rays, ages=(None, 9), subsamples=SUBSAMPLES),
    }
    rate = jd.rmax(**LIFE, z=catch["below age 10"], name="SPINETAIL DEVIL RAY", among=among)
    growth = {}
    for name, priors in PRIORS.items():
        fit = jd.fit_growth(
            rays, "age", "dw_mm", error="lognormal", priors=priors | SCATTER, samples=SAMPLES[name]
        )
        if not 1000 < (width := fit.predict([5])["size"][0]) < 4000:
            raise jd.InputError(f"a ray of five years is {width:.3g} wide. Give dw_mm in mm.")
        growth[name] = fit
    return growth, catch, rate


def compare(study: Study, label: str, published: Sequence[float], ours: Any, why: str = "") -> None:
    """A value, and the ends of its interval if they were published."""
    parts = {"": ours.value, ", 2.5 %": ours.lower, ", 97.5 %": ours.upper}
    for (part, value), theirs in zip(parts.items(), published, strict=False):
        study.compare(label + part, theirs, value, "" if part else why)


def report_growth(study: Study, growth: Mapping[str, Any]) -> None:
    study.section("Table 2: growth in disc width (mm), under three sets of priors")
    for name, fit in growth.items():
        for parameter, published in TABLE_2[name].items():
            label = f"{name} priors: {parameter}"
            compare(study, label, published, fit.estimates[parameter], OTHER_DATA)
        figure = fit.plot("priors")
        figure.suptitle(f"{name.capitalize()} priors")
        study.figure(f"figure_1_{name}_priors", figure)
    study.say(
        "What the paper calls sigma squared is the standard deviation of log width, and its gamma\n"
        "prior has a shape and a rate. Its text gives the first l_inf as 2995, and its table 2999."
    )

    figure, (axes,) = panels()
    rays = growth["strong"].plot().axes[0].lines[0]
    axes.plot(*rays.get_data(), "o", color="0.4", markersize=3)
    for colour, (name, fit) in zip(COLOURS, growth.items(), strict=False):
        curve = fit.predict(np.linspace(0, 20, 101))
        axes.fill_between(
            curve["age"], curve["lower"], curve["upper"], color=colour, alpha=0.15, lw=0
        )
        axes.plot(curve["age"], curve["size"], color=colour, label=f"{name} priors")
        axes.axhline(fit.estimates["l_inf"].value, color=colour, linestyle="--", linewidth=0.8)
    axes.axhline(LARGEST_KNOWN, color="black", linestyle=":", label="largest known")
    axes.set(xlabel="Age (years)", ylabel="Disc width (mm)", ylim=(0, None))
    axes.legend(frameon=False, fontsize="small", loc="lower right")
    study.figure("figure_2_growth", figure)


def report_mortality(study: Study, catch: Mapping[str, Any], rate: Any) -> None:
    study.section("Mortality and rmax, per year")
    for (name, fit), published in zip(catch.items(), [(0.254, 0.21, 0.384), (0.196,)], strict=True):
        compare(study, f"Z, {name}", published, fit.subsampled_z, OTHER_DATA)
        figure = fit.plot()
        figure.axes[0].set_xlabel("age (years)")
        figure.axes[1].set_xlabel("total mortality Z (per year)")
        study.figure(f"figure_3_{name.replace(' ', '_')}", figure)
    compare(study, "M", (0.087, 0.079, 0.097), rate.mortality, "needs no data")
    compare(study, "rmax", (0.077, 0.042, 0.108), rate.rmax, "needs no data")
    compare(
        study, "F = Z below age 10 - M", (0.11, -0.034, 0.61), rate.fishing_mortality, OTHER_DATA
    )
    study.compare("chance that F exceeds rmax", math.nan, rate.chance_fishing_exceeds_rmax)
    z = catch["below age 10"].z
    study.say(
        'The paper\'s "95th percentile" is the 2.5 to 97.5 % interval. Its subsamples of 80 % are\n'
        f"no confidence interval: that of the regression below age 10 is {z.lower:.2f} to "
        f"{z.upper:.2f}."
    )
    study.figure("rmax_and_fishing", rate.plot())

    study.section("Figure 4: rmax among other species")
    study.say("The paper's table of 95 other species is not available.")
    if len(rate.table) == 1:
        study.say("To rank the devil ray among published values, give them with --among FILE.")
        return
    rank = rate.table["rank"][rate.table["lower"].notna()].item()
    study.say(
        f"It ranks {rank} of {len(rate.table)} in the table given, from the least productive."
    )
    study.figure("figure_4_ranking", rate.plot("ranking"))


def fished(p: Mapping[str, Any]) -> Any:
    """The paper's life history by age, fished from age `entry` at `effort` times today's F."""
    age = np.arange(1, 8)
    natural = jd.life_history.mortality_lifespan(p["age_at_maturity"], p["max_age"])
    fishing = p["effort"] * jnp.maximum(p["z"] - natural, 0) * (age > p["entry"])
    mature = jnp.clip(age + 1 - p["age_at_maturity"], 0, 1)
    survival, fecundity = jnp.exp(-natural - fishing), p["daughters"] * mature
    return jd.leslie(survival, fecundity, census="post-breeding", plus_group=True)


def go_further(study: Study, catch: Any) -> None:
    study.section("Past the paper, 1: the fishing that keeps the population steady")
    study.say(
        "Comparing F with rmax assumes that every age is fished as hard, but the catch peaks near\n"
        "age 5. The truth lies between fishing from birth and fishing from that age."
    )
    traits = {name: jd.Uniform(*ends) for name, ends in LIFE.items()}
    model = jd.Model(fished, traits | {"z": 0.2, "effort": 1, "entry": 0}, name="Devil ray")
    model = model.with_draws(catch.draws(SUBSAMPLES))
    central = model.central
    today = central["z"] - 2 / (central["age_at_maturity"] + central["max_age"])
    if today <= 0:
        study.say("Z is below natural mortality, so these data show no fishing.")
        return
    for entry in (0, 5):
        change = jd.calibrate(model.with_parameters(entry=entry), {"growth_rate": 1}, "effort")
        effort, case = change.parameters["effort"], f"fished from age {entry}"
        published, why = (math.nan, "") if entry else (0.077, "published: rmax")
        study.compare(f"{case}: the F that it can bear", published, effort * today, why)
        study.compare(f"{case}: that F as a share of today's", math.nan, effort)
        safe = jd.calibrate(model.with_parameters(entry=entry), {"share_declining": 0.1}, "effort")
        study.compare(
            f"{case}: the share for a 10 % chance of decline", math.nan, safe.parameters["effort"]
        )
        figure = change.plot()
        figure.axes[0].set(xlabel="fishing, as a share of today's", ylabel="growth rate (per year)")
        figure.axes[0].set_title(case.capitalize())
        study.figure(f"sustainable_fishing_from_age_{entry}", figure)

    study.section("2: which measurement would narrow the growth rate most?")
    indices = jd.sobol(model, 2**13)
    study.say(indices)
    study.figure("sobol_indices", indices.plot())


def main(arguments: Sequence[str] | None = None) -> None:
    command = parser(__doc__, data="One row a ray: age in years, and disc width dw_mm.")
    text = "Published values to rank against: a table with the columns species and rmax."
    command.add_argument("--among", type=Path, metavar="FILE", help=text)
    options = command.parse_args(arguments)
    with fitting(command) as caught:
        growth, catch, rate = fit_all(options.data or simulated_rays(), options.among)
    study = Study(__doc__.splitlines()[0], options.out, simulated="" if options.data else "51 rays")
    for warning in caught:
        study.say(f"Warning: {warning.message}")
    report_growth(study, growth)
    report_mortality(study, catch, rate)
    go_further(study, catch["below age 10"])


if __name__ == "__main__":
    main()
