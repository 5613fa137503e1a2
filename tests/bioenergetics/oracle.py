"""The Wisconsin equations as published, one fish and one day at a time, in plain floats."""

from itertools import groupby
from math import exp, log, prod, sqrt

import numpy as np
import pandas as pd
from scipy.interpolate import interp1d
from scipy.optimize import brentq

# Made-up values of a realistic size, for each form.
SHARED = {"CA": 0.3, "CB": -0.27, "RA": 0.003, "RB": -0.2, "SDA": 0.17, "ED": 4500.0}
SHARED |= {"FA": 0.2, "FB": -0.22, "FG": 0.6, "UA": 0.03, "UB": 0.58, "UG": -0.3}
FEEDING = {
    1: {"CQ": 0.06},
    2: {"CQ": 2.3, "CTO": 23, "CTM": 28},
    3: {"CQ": 5, "CTO": 15, "CTM": 18, "CTL": 24, "CK1": 0.36, "CK4": 0.01},
    4: {"CQ": 0.1, "CK1": -0.002, "CK4": -3e-5},
}
SWIMMING = {"RTL": 12, "RK1": 5, "RK4": 0.13, "RK5": 0.02, "ACT": 9.7, "BACT": 0.04}
BREATHING = {
    1: {"RQ": 0.068, "RTO": 0.023, **SWIMMING},
    2: {"RQ": 2.1, "RTO": 26, "RTM": 30, "ACT": 1.5},
    "q10": {"RQ": 2.3, "RTO": 24, "ACT": 1.9},
}
BODY = {
    1: {},
    2: {"Alpha1": 5700, "Beta1": 3, "Cutoff": 1000, "Alpha2": 8000, "Beta2": 0.7},
    3: {"Alpha1": 3000, "Beta1": 0.1},
}


def made_up(forms):
    """The parameters of an invented species with these equations."""
    values = FEEDING[forms["CEQ"]] | BREATHING[forms["REQ"]] | BODY[forms["PREDEDEQ"]]
    return forms | SHARED | values


def kitchell(t, q10, optimum, maximum):
    v = (maximum - t) / (maximum - optimum)
    z, y = log(q10) * (maximum - optimum), log(q10) * (maximum - optimum + 2)
    x = z**2 * (1 + sqrt(1 + 40 / y)) ** 2 / 400
    return v**x * exp(x * (1 - v))


def feeding_factor(q, t):
    if q["CEQ"] == 1:
        return exp(q["CQ"] * t)
    if q["CEQ"] == 2:
        return kitchell(t, q["CQ"], q["CTO"], q["CTM"]) if t < q["CTM"] else 0.0
    if q["CEQ"] == 4:
        return exp(q["CQ"] * t + q["CK1"] * t**2 + q["CK4"] * t**3)
    g1 = log(0.98 * (1 - q["CK1"]) / (0.02 * q["CK1"])) / (q["CTO"] - q["CQ"])
    g2 = log(0.98 * (1 - q["CK4"]) / (0.02 * q["CK4"])) / (q["CTL"] - q["CTM"])
    l1, l2 = exp(g1 * (t - q["CQ"])), exp(g2 * (q["CTL"] - t))
    return q["CK1"] * l1 / (1 + q["CK1"] * (l1 - 1)) * q["CK4"] * l2 / (1 + q["CK4"] * (l2 - 1))


def respiration(q, weight, t):
    if q["REQ"] == 1:
        cold = t <= q["RTL"]
        speed = q["ACT"] * exp(q["BACT"] * t) if cold else q["RK1"] * exp(q["RK5"] * t)
        factor = exp(q["RQ"] * t) * exp(q["RTO"] * speed * weight ** q["RK4"])
    elif q["REQ"] == 2:
        factor = q["ACT"] * (kitchell(t, q["RQ"], q["RTO"], q["RTM"]) if t < q["RTM"] else 1e-6)
    else:
        factor = q["ACT"] * q["RQ"] ** ((t - q["RTO"]) / 10)
    return q["oxycal"] * q["RA"] * weight ** q["RB"] * factor


def wastes(q, t, p, indigestible):
    """Shares of the meal egested, excreted and spent on digestion."""
    egested, excreted = q["FA"], q["UA"]
    if q["EGEQ"] != 1:
        egested *= t ** q["FB"] * (1 if q["EGEQ"] == 4 else exp(q["FG"] * p))
    if q["EGEQ"] == 3:
        egested = (egested - 0.1) / 0.9 * (1 - indigestible) + indigestible
    if q["EXEQ"] != 1:
        excreted *= t ** q["UB"] * (1 if q["EXEQ"] == 4 else exp(q["UG"] * p))
    return egested, excreted * (1 - egested), q["SDA"] * (1 - egested)


def density(q, weight):
    if q["PREDEDEQ"] == 1:
        return q["ED"]
    if q["PREDEDEQ"] == 3:
        return q["Alpha1"] * weight ** q["Beta1"]
    segment = "1" if weight < q["Cutoff"] else "2"
    return q["Alpha" + segment] + q["Beta" + segment] * weight


def next_weight(q, weight, t, p, prey_energy, indigestible=0.0):
    eaten = q["CA"] * weight ** q["CB"] * p * feeding_factor(q, t) * prey_energy
    gain = eaten * (1 - sum(wastes(q, t, p, indigestible))) - respiration(q, weight, t)
    return weight_holding(q, weight * (density(q, weight) + gain), weight)


def weight_holding(q, energy, near):
    return brentq(lambda w: w * density(q, w) - energy, near / 3, near * 3, xtol=1e-14)


def by_day(table, days, kind="linear"):
    """Each column of an input on these days: on a straight line, or held from the row before."""
    return {
        name: interp1d(table["day"], values, kind, fill_value="extrapolate")(days)
        for name, values in table.items()
        if name != "day"
    }


def survivors(mortality, days):
    """The share alive after each day. A cause takes its share over each spell of equal values."""
    causes = []
    for shares in by_day(mortality, days, "previous").values():
        spells = [(share, len([*spell])) for share, spell in groupby(shares)]
        causes.append([-log(1 - share) / length for share, length in spells for _ in range(length)])
    # FB4 adds the product of two daily rates to their sum.
    return np.exp(-np.cumsum([prod(1 + x for x in day) - 1 for day in zip(*causes, strict=True)]))


def run(q, initial_weight, first_day, last_day, temperature, diet, prey_energy, **given):
    """A run of FB4, by the names of `energy_budget`. A row has a day's totals, and its end."""
    days, weight, rows = np.arange(first_day, last_day + 1), initial_weight, []
    (water,), shares = by_day(temperature, days).values(), by_day(diet, days)

    def in_diet(table):
        return sum(shares[prey] * values for prey, values in by_day(table, days).items())

    energy, waste, spawned = in_diet(prey_energy), np.zeros(len(days)), np.zeros(len(days))
    body = [q] * (len(days) + 1)
    if given.get("indigestible"):
        waste = in_diet(given["indigestible"])
    if given.get("spawning"):
        (spawned,) = by_day(given["spawning"], days, "previous").values()
    if given.get("predator_energy"):
        (densities,) = by_day(given["predator_energy"], [*days, last_day + 1]).values()
        body = [q | {"ED": value} for value in densities]
    for i, t in enumerate(water):
        most = q["CA"] * weight ** (1 + q["CB"]) * feeding_factor(q, t)
        grams = given.get("ration", 0) + given.get("ration_percent", 0) / 100 * weight
        grams += given.get("p", 0) * most
        eaten, held = grams * energy[i], weight * density(body[i], weight)
        lost = eaten * np.array(wastes(q, t, grams / most, waste[i]))
        spent = dict(zip(("egestion_j", "excretion_j", "digestion_j"), lost, strict=True))
        spent["respiration_j"] = weight * respiration(q, weight, t)
        spent["spawning_j"] = held * spawned[i]
        weight = weight_holding(body[i + 1], held + eaten - sum(spent.values()), weight)
        rows.append({"weight": weight, "consumption": grams, "consumed_j": eaten, **spent})
    table = pd.DataFrame(rows).assign(day=days, temperature=water)
    if given.get("mortality"):
        table["number"] = given["number"] * survivors(given["mortality"], days)
    return table


def described(species):
    """A species' forms and values, in the one mapping that these functions take."""
    return species._forms._asdict() | species.parameters
