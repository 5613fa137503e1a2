import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).parents[2] / "experiments" / "cownose_ray.py"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cownose")
    options = ["--out", folder, "--replicates", "0", "--samples", "128"]
    done = subprocess.run([sys.executable, SCRIPT, *options], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture(scope="module")
def findings(out):
    return (out / "findings.txt").read_text(encoding="utf-8")


def test_four_scenarios_are_reproduced_and_the_fifth_is_owned_up_to(out, findings):
    table = pd.read_csv(out / "comparison.csv", index_col="quantity")
    rates = table.filter(like="growth rate", axis=0)
    missed = rates[abs(rates["ours"] - rates["published"]) > 0.005]
    assert len(rates) == 5
    assert missed["note"].to_dict() == {"warm_restricted: growth rate": "not reproduced"}
    assert "Reconstructed, not published: temperature" in findings
    assert len(list(out.glob("*.png"))) == 8


def test_the_steps_past_the_paper(findings):
    limits = dict(re.findall(r"(\w+): .* stops at (\S+) C", findings))
    assert 1 < float(limits["restricted"]) < 2 < float(limits["refuge"])
    assert "Knowing warming would remove the most variance" in findings
    # Stopping the decline takes less than the 9 % more that restores the baseline's weights.
    feeding = float(re.search(r"Reached growth_rate = 1 at feeding = (\d\.\d+)", findings)[1])
    assert 1.05 < feeding < 1.09
