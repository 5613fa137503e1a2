import pandas as pd
import pytest

# From an independent calculation without individual variation.
GROWTH_RATES = {
    "baseline": 1.0252,
    "warm_refuge": 1.0134,
    "warm_restricted": 0.9747,
    "cool_refuge": 1.0451,
    "cool_restricted": 1.0497,
}


def test_the_five_scenarios_are_printed_with_what_is_reconstructed(cli):
    printed = cli("bioenergetics", "cownose").stdout
    assert all(name in printed for name in GROWTH_RATES)
    for name in ("temperature", "weight_at_age", "maturity"):
        assert f"Reconstructed, not published: {name}" in printed
    scenarios = cli.json("bioenergetics")["scenarios"]
    rates = {name: scenario["growth_rate"] for name, scenario in scenarios.items()}
    assert rates == pytest.approx(GROWTH_RATES, abs=5e-4)
    assert scenarios["baseline"]["net_reproductive_rate"] == pytest.approx(1.378, abs=0.005)
    assert scenarios["baseline"]["generation_time"] == pytest.approx(12.61, abs=0.05)


def test_scenarios_and_settings_from_flags(cli):
    scenarios = cli.json(
        *("bioenergetics", "--scenario", "warm_restricted", "--set", "base_mortality=0.15"),
        *("--scenario", "mine:warming=2,movement=restricted", "--scenario", "base_mortality=0.1"),
    )["scenarios"]
    assert scenarios["mine"] == scenarios["warm_restricted"]
    # A hazard that all share scales the growth rate by its survival.
    ratio = scenarios["baseline"]["growth_rate"] / scenarios["base_mortality=0.1"]["growth_rate"]
    assert ratio == pytest.approx(0.951229424500714)


@pytest.mark.slow
def test_the_report(cli, tmp_path):
    done = cli(
        *("bioenergetics", "--scenario", "<b>$x_$:warming=7,movement=restricted"),
        *("--gradients", "--warming-limit", "--replicates", 5, "--out", tmp_path),
    )
    assert done.exit_code == 0
    assert "lethal temperature" in done.stderr
    assert "nan" not in done.stdout.lower().split()
    assert len(list(tmp_path.glob("*.png"))) == 8
    assert "&lt;b&gt;$x_$" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(pd.read_csv(tmp_path / "by_age.csv")) == 50
    assert pd.read_csv(tmp_path / "replicates.csv")["growth_rate"][1::2].tolist() == [0] * 5


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        (["--set", "warming=2"], "--scenario mine:warming=2"),
        (["--scenario", "a:warming=1", "--scenario", "a:warming=2"], "gives 'a' twice"),
        (["--scenario", "a:warming=much"], "is not a number"),
        (["Parameters_official.csv"], "use jaxdemog budget"),
    ],
)
def test_bad_input_gets_one_message(cli, arguments, fault):
    assert fault in cli.error("bioenergetics", *arguments)
