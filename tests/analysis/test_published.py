"""Published matrices, against 50-digit answers and those of popbio, popdemo, Rage and exactLTRE."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdemog as jd
from tests.matrix import oracle
from tests.matrix.oracle import transition

# Some published survival rates sum to more than 1.
pytestmark = pytest.mark.filterwarnings("ignore:.*survival is above 1")


def parts(row):
    return (row["U"], row["F"]) if "U" in row else row["A"]


def close(actual, expected, name=""):
    assert_allclose(actual, np.array(expected, float), rtol=1e-10, atol=1e-13, err_msg=name)


def test_each_matrix_alone_and_all_together(published):
    assert len(published) == 94
    table = jd.analyze_many({name: parts(row) for name, row in published.items()}).set_index("name")
    for name, row in published.items():
        result = jd.analyze(parts(row), stages=row.get("stages"))
        immortal = "U" in row and "life_expectancy" not in row["expected"]
        assert result.status == table.status[name] == ("immortal stage" if immortal else "ok")
        for key, expected in row["expected"].items():
            key = key.removesuffix("_from_first_stage")
            close(getattr(result, key), expected, f"{name} {key}")
            close(table[key][name], expected[0] if key == "life_expectancy" else expected, name)
        assert result.irreducible == table.irreducible[name] == row["popdemo"]["isIrreducible"]
        assert result.primitive == table.primitive[name] == row["popdemo"]["isPrimitive"]
        ours = {
            "life_expect_var": result.lifespan_variance,
            "mature_age": result.age_at_maturity,
            "mature_prob": result.maturity_probability,
        }
        for key, expected in (row["Rage"] or {}).items():
            close(ours[key], expected, f"{name} {key}")


def test_transient_bounds_agree_with_popdemo(published):
    for name, row in published.items():
        bounds, theirs = jd.project(row["A"], 100).bounds, row["popdemo"]
        close(bounds.reactivity.agg(["max", "min"]), [theirs["reac_upper"], theirs["reac_lower"]])
        if "maxamp" not in theirs:
            continue
        close(
            bounds.inertia.agg(["max", "min"]), [theirs["inertia_upper"], theirs["inertia_lower"]]
        )
        for key, column, sign in (
            ("maxamp", "max_amplification", 1),
            ("maxatt", "max_attenuation", -1),
        ):
            stage = (sign * bounds[column]).argmax()
            level, time = bounds.iloc[stage][[column, f"{column}_time"]]
            assert stage + 1 == theirs[key]["stage"], name
            if np.isinf(time):
                # popdemo stops when growth has nearly settled, a little short of the limit.
                close(level, theirs["inertia_upper" if sign > 0 else "inertia_lower"], name)
                assert 0 < sign * (level / theirs[key][key] - 1) < 1e-3
            else:
                close([level, time], [theirs[key][key], theirs[key]["t"]], name)


def test_second_derivatives_agree_with_popbio(published):
    rows = [row for row in published.values() if "popbio_secder" in row]
    assert len(rows) == 3
    for row in rows:
        table = jd.analyze(row["A"], second_derivatives=True).second_derivatives
        for case in row["popbio_secder"]:
            expected = np.transpose(case["d2"])[np.transpose(row["A"]) > 0]
            ours = table.loc[f"stage {case['l']} -> stage {case['k']}"]
            assert_allclose(ours, expected, rtol=1e-8, atol=1e-11)


def test_vital_rate_sensitivities_agree_with_popbio(comparisons, tmp_path):
    for case in comparisons["vitalsens"]:
        size = round(len(case["elements_row_major"]) ** 0.5)
        lines = [f"stages = {json.dumps([f's{i}' for i in range(size)])}", "[parameters]"]
        lines += [f"{name} = {value}" for name, value in case["rates"].items()]
        for section, wanted in (("reproduction", True), ("survival", False)):
            lines.append(f"[{section}]")
            for index, formula in enumerate(case["elements_row_major"]):
                if formula != "0" and (index < size) == wanted:
                    lines.append(f'"s{index % size} -> s{index // size}" = "{formula}"')
        (tmp_path / "model.toml").write_text("\n".join(lines))
        table = jd.analyze(tmp_path / "model.toml").parameters.loc[case["result"]["name"]]
        close(table.sensitivity, case["result"]["sensitivity"])
        close(table.elasticity, case["result"]["elasticity"])


def assert_same_terms(result, theirs, size):
    expected = {
        " & ".join(transition(index, size) for index in sorted(term)): value
        for term, value in zip(theirs["terms"][1:], theirs["epsilons"][1:], strict=True)
    }
    assert set(result.contributions.index) == set(expected)
    close(result.contributions.iloc[:, 0][list(expected)], list(expected.values()))


@pytest.mark.slow
def test_fixed_ltres_agree_with_popbio_and_exactltre(published, comparisons):
    for case in comparisons["ltre_fixed"]:
        pair = [published[case[key]]["A"] for key in ("ref", "treatment")]
        size, result = len(pair[0]), jd.ltre(pair)
        close(result.observed, [case["delta_lambda"]])
        names = [transition(index + 1, size) for index in range(size**2)]
        ours = result.contributions.iloc[:, 0].reindex(names, fill_value=0)
        for key in ("popbio_LTRE", "exactLTRE_classical"):
            close(ours, np.ravel(case[key], order="F"))
        order = None if case["maxint"] == "all" else case["maxint"]
        for baseline, key in (("reference", "exact_directional"), ("mean", "exact_symmetric")):
            exact = jd.ltre(pair, method="exact", baseline=baseline, max_order=order)
            assert_same_terms(exact, case[key], size)


@pytest.mark.slow
def test_random_ltres_agree_with_exactltre(published, comparisons):
    for case in comparisons["ltre_random"]:
        matrices = [published[name]["A"] for name in case["ids"]]
        size, result = len(matrices[0]), jd.ltre(matrices, design="random")
        close(result.observed, [case["var_lambda_divN"]])
        names = [transition(index + 1, size) for index in range(size**2)]
        pairs, ours = np.array(case["classical_colmajor"]), result.contributions["variance"]
        close(result.by_transition["variance"].reindex(names, fill_value=0), pairs.sum(axis=0))
        for i, j in np.argwhere(np.triu(pairs)):
            term = " & ".join(dict.fromkeys([names[i], names[j]]))
            close(ours.get(term, 0), pairs[i, j] * (1 if i == j else 2))
        exact = jd.ltre(matrices, design="random", method="exact", max_order=case["maxint"])
        assert_same_terms(exact, case["exact"], size)


@pytest.mark.slow
def test_stochastic_growth_agrees_with_popbio(published, comparisons):
    for case in comparisons["stochastic"]:
        matrices = [published[name]["A"] for name in case["ids"]]
        result = jd.stochastic_growth(matrices, probabilities=case["prob"])
        at_mean, count = np.log(result.mean_matrix_growth_rate), len(matrices)
        inflated = at_mean + (np.log(result.tuljapurkar) - at_mean) * count / (count - 1)
        close(inflated, case["popbio_tuljapurkar_log"])
        # Both are simulations, so they agree to within their joint error.
        error = np.hypot(np.ptp(case["popbio_sim_CI"]) / (2 * 1.96), result.log_growth_rate.se)
        assert abs(result.log_growth_rate.value - case["popbio_sim_log_MONTECARLO"]) < 3 * error


def test_the_oracles_agree_with_popbio_popdemo_and_exactltre(published, comparisons):
    def matrices(names):
        return np.array([published[name]["A"] for name in names], float)

    def same_terms(ours, theirs):
        close([ours[tuple(sorted(term))] for term in theirs["terms"][1:]], theirs["epsilons"][1:])

    fixed, random = comparisons["ltre_fixed"][0], comparisons["ltre_random"][0]
    pair, years = matrices([fixed["ref"], fixed["treatment"]]), matrices(random["ids"])
    close(oracle.classical_ltre(*pair), fixed["popbio_LTRE"])
    same_terms(oracle.exact_ltre(pair, "reference"), fixed["exact_directional"])
    same_terms(oracle.exact_ltre(pair, "mean"), fixed["exact_symmetric"])
    close(oracle.random_ltre(years), random["classical_colmajor"])
    same_terms(oracle.exact_ltre(years, None, random["maxint"]), random["exact"])
    for case in comparisons["stochastic"]:
        years = matrices(case["ids"])
        at_mean = np.log(oracle.radius(np.average(years, axis=0, weights=case["prob"])))
        loss = (at_mean - oracle.tuljapurkar(years, case["prob"])) * len(years) / (len(years) - 1)
        close(at_mean - loss, case["popbio_tuljapurkar_log"])
    theirs = published[fixed["ref"]]["popdemo"]
    sizes = oracle.relative_sizes(pair[0], [1, 4096])
    close(sizes.max(axis=1), [theirs["reac_upper"], theirs["inertia_upper"]])
    close(sizes.min(axis=1), [theirs["reac_lower"], theirs["inertia_lower"]])
