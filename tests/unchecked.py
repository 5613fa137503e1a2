"""Ends a run by saying what it left unchecked, in place of a line for each skipped test."""

import textwrap
from collections import Counter, defaultdict

import pytest

# What goes unchecked when a test is skipped, by the start of its path. The first match counts.
TOPICS = {
    "tests/fitting/cjs/": "MARK and U-CARE",
    "tests/cli/test_cjs.py": "MARK and U-CARE",
    "tests/bioenergetics/test_against_fb4.py": "Fish Bioenergetics 4",
    "tests/bioenergetics/test_cohort.py": "the cownose ray's cohorts",
    "tests/fitting/test_catch_curve.py": "FSA and published mortality",
    "tests/life_history/": "FSA and published mortality",
    "tests/fitting/test_rmax.py": "FSA and published mortality",
    "tests/fitting/test_growth.py": "R's nls and published growth and maturity",
    "tests/fitting/test_maturity.py": "R's nls and published growth and maturity",
    "tests/fitting/integrated/": "a published integrated model",
    "tests/analysis/test_published.py": "popbio, popdemo, Rage and exactLTRE",
    "tests/matrix/test_fast_solvers.py": "published size models",
    "tests/models/test_sizes.py": "published size models",
    "tests/matrix/": "published matrices",
    "tests/engine/test_solving.py": "published matrices",
    "tests/io/test_matrix_shape.py": "published matrices",
    "tests/io/test_comadre.py": "COMADRE's files",
    "tests/cli/test_matrices.py": "COMADRE's files",
    "tests/outputs/test_equilibria.py": "published equilibria",
    "tests/analysis/test_simulate.py": "published viability analyses",
    "tests/analysis/test_decisions.py": "published decisions",
    "tests/experiments/": "the studies on field data",
    "tests/engine/test_dask.py": "sweeps on Dask",
}


def topic(nodeid):
    path = nodeid.split("::")[0]
    return next((name for start, name in TOPICS.items() if path.startswith(start)), path)


class Unchecked:
    """The plugin. Under xdist only the workers collect, so they send back the number left out."""

    def __init__(self, config):
        self.config, self.slow = config, 0

    def pytest_deselected(self, items):
        if "not slow" in self.config.option.markexpr:
            self.slow += sum(bool(item.get_closest_marker("slow")) for item in items)
            getattr(self.config, "workeroutput", {})["slow"] = self.slow

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node):
        self.slow = max(self.slow, getattr(node, "workeroutput", {}).get("slow", 0))

    def pytest_terminal_summary(self, terminalreporter):
        reasons, lines = defaultdict(Counter), []
        for report in terminalreporter.stats.get("skipped", []):
            reasons[report.longrepr[2].removeprefix("Skipped: ")][topic(report.nodeid)] += 1
        for reason, topics in reasons.items():
            lines.append(f"{topics.total()} skipped: {reason.rstrip('.')}.")
            named = "; ".join(f"{name} ({count})" for name, count in topics.most_common())
            text = f"Not checked: {named}."
            lines += textwrap.wrap(text, 80, initial_indent="  ", subsequent_indent="  ")
        if self.slow:
            lines.append(f"{self.slow} marked slow, and left to `make test-all`.")
        if lines:
            terminalreporter.section("not run")
            terminalreporter.line("\n".join(lines))
