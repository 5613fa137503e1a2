"""Integrated population models: CPU time for an effective draw, beside JAGS where it is installed.

Each side starts as a new process with nothing compiled, and is judged by its worst parameter.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import woodchat
from benchmarks.harness import Comparison
from jaxdemog.inference.sampler import checks_of

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"
NAMES = ("sj", "sa", "p", "f1", "f2", "sigma", "N1_1", "N2_1")
CHAINS, KEPT = 3, 15_000

_JAGS = """model {
  sj ~ dunif(0, 1)
  sa ~ dunif(0, 1)
  p ~ dunif(0, 1)
  f1 ~ dunif(0, 10)
  f2 ~ dunif(0, 10)
  sigma ~ dunif(0.5, 100)
  N1_1 ~ dunif(1, 300)
  N2_1 ~ dunif(1, 300)
  N1[1] <- N1_1
  N2[1] <- N2_1
  for (t in 1:20) {
    N1[t + 1] <- sj * (f1 * N1[t] + f2 * N2[t]) / 2
    N2[t + 1] <- sa * (N1[t] + N2[t])
    count[t] ~ dnorm(N1[t] + N2[t], 1 / sigma^2)
    fledglings[1, t] ~ dpois(broods[1, t] * f1)
    fledglings[2, t] ~ dpois(broods[2, t] * f2)
  }
  for (t in 1:19) {
    for (j in 1:(t - 1)) {
      cy[t, j] <- 0
      ca[t, j] <- 0
    }
    for (j in t:19) {
      cy[t, j] <- sj * (sa * (1 - p))^(j - t) * p
      ca[t, j] <- sa * (sa * (1 - p))^(j - t) * p
    }
    cy[t, 20] <- 1 - sum(cy[t, 1:19])
    ca[t, 20] <- 1 - sum(ca[t, 1:19])
    young[t, ] ~ dmulti(cy[t, 1:20], ry[t])
    adult[t, ] ~ dmulti(ca[t, 1:20], ra[t])
  }
}
"""


def _timed(command: list[str], folder: Path) -> tuple[str, float]:
    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before, cold = used(), os.environ | {"JAXDEMOG_NO_CACHE": "1"}
    done = subprocess.run(command, cwd=folder, env=cold, capture_output=True, text=True, check=True)
    return done.stdout, used() - before


def _as_r(values: dict) -> str:
    lines = []
    for name, x in values.items():
        text = f"c({', '.join(map(str, np.ravel(x, 'F')))})"
        text = f"structure({text}, .Dim = c{np.shape(x)})" if np.ndim(x) == 2 else text
        lines.append(f"{name} <- {text}\n")
    return "".join(lines)


def _jags(data: dict, folder: Path) -> tuple[float, dict[str, np.ndarray]]:
    given = {"count": data["counts"]}
    given |= {key: data[f"{key}_by_mother_age_then_year"] for key in ("broods", "fledglings")}
    for key in ("young", "adult"):
        given |= {key: data[f"m_array_{key}"], f"r{key[0]}": np.sum(data[f"m_array_{key}"], 1)}
    start = dict(zip(NAMES, (0.3, 0.55, 0.6, 2.7, 3.6, 17, 50, 60), strict=True))
    script = ["model in model.bug", "data in data.R", f"compile, nchains({CHAINS})"]
    script += ["parameters in start.R", "initialize", "adapt 1000", "update 2000"]
    script += [*(f"monitor {name}" for name in NAMES), f"update {KEPT}", "coda *", "exit", ""]
    files = {"model.bug": _JAGS, "data.R": _as_r(given), "start.R": _as_r(start)}
    for name, text in (files | {"run.cmd": "\n".join(script)}).items():
        (folder / name).write_text(text)
    seconds = _timed(["jags", "run.cmd"], folder)[1]
    order = [line.split()[0] for line in (folder / "CODAindex.txt").read_text().splitlines()]
    chains = [np.loadtxt(folder / f"CODAchain{i + 1}.txt")[:, 1] for i in range(CHAINS)]
    drawn = np.reshape(chains, (CHAINS, len(order), KEPT)).transpose(1, 0, 2)
    return seconds, dict(zip(order, drawn, strict=True))


def run() -> Iterator[Comparison]:
    if not (REFERENCE.is_dir() and shutil.which("jags")):
        return
    with tempfile.TemporaryDirectory() as name:
        problem = woodchat.write(REFERENCE, folder := Path(name))
        command = [sys.executable, "-m", "jaxdemog", "infer", "deterministic.toml", "--json"]
        printed, ours = _timed(command, folder)
        theirs, chains = _jags(problem["data"], folder)
    fit, peer = json.loads(printed), checks_of(chains)["effective_draws"]
    assert fit["converged"]
    for key, drawn in chains.items():
        assert abs(fit["parameters"][key]["value"] - drawn.mean()) < 0.3 * drawn.std(), key
    least = min(fit["diagnostics"]["effective_draws"].values())
    yield Comparison(
        "woodchat shrike, constant rates: CPU time for an effective draw, cold",
        ours / least,
        "JAGS",
        theirs / peer.min(),
        10,
        f"{least:,.0f} in {ours:.0f} s, and {peer.min():,.0f} ({peer.idxmin()}) in {theirs:.0f} s; "
        f"JAGS's worst rate had {peer[list(NAMES[:6])].min():,.0f}",
    )
