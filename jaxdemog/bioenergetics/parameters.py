"""Which parameters each equation needs, and the values that make sense for them."""

from collections.abc import Iterator, Mapping
from typing import Any

from jaxdemog.bioenergetics.wisconsin import Q10, Forms
from jaxdemog.core.errors import InputError, real_number

OXYCAL = 13560.0  # J for each gram of oxygen, FB4's default

NEEDED: dict[str, dict[int | str, str]] = {
    "CEQ": {
        1: "CA CB CQ",
        2: "CA CB CQ CTO CTM",
        3: "CA CB CQ CTO CTM CTL CK1 CK4",
        4: "CA CB CQ CK1 CK4",
    },
    "REQ": {
        1: "RA RB RQ RTO RTL RK1 RK4 RK5 ACT BACT SDA",
        2: "RA RB RQ RTO RTM ACT SDA",
        Q10: "RA RB RQ RTO ACT SDA",
    },
    "EGEQ": {1: "FA", 2: "FA FB FG", 3: "FA FB FG", 4: "FA FB"},
    "EXEQ": {1: "UA", 2: "UA UB UG", 3: "UA UB UG", 4: "UA UB"},
    "PREDEDEQ": {1: "", 2: "Alpha1 Beta1 Cutoff Alpha2 Beta2", 3: "Alpha1 Beta1"},
}
_IN_EQUATIONS = (name for forms in NEEDED.values() for n in forms.values() for name in n.split())
NAMES = (*dict.fromkeys(_IN_EQUATIONS), "ED", "oxycal", "lethal_temperature")
_SPELLINGS = {name.casefold(): name for name in (*NEEDED, *NAMES)}

_POSITIVE = ("CA", "RA", "ED", "Alpha1", "Alpha2", "oxycal", "prey_energy", "birth_weight")
_NOT_NEGATIVE = ("FA", "UA", "SDA", "ACT", "feeding")
_SWIMMING = ("RTL", "RK1", "RK4", "RK5", "ACT", "BACT")


def spelled(name: str) -> str:
    """FB4's spelling of a parameter's name, which may be typed in any case."""
    return _SPELLINGS.get(name.casefold(), name)


def physiology(given: Mapping[str, Any]) -> tuple[Forms, dict[str, float]]:
    """The equation forms, and the checked values of just the parameters that they use."""
    chosen: dict[str, Any] = {}
    for process, choices in NEEDED.items():
        form = given.get(process, 1 if process == "PREDEDEQ" else None)
        form = form.casefold() if isinstance(form, str) else form
        matches = [choice for choice in choices if choice == form and not isinstance(form, bool)]
        if not matches:
            fault = "is missing" if form is None else f"is {form!r}"
            raise InputError(f"{process} {fault}. Choose from {', '.join(map(repr, choices))}.")
        chosen[process] = matches[0]
    forms = Forms(**chosen)

    defaults = {"oxycal": OXYCAL}
    if forms.REQ == 1 and given.get("RTO") == 0:
        defaults |= dict.fromkeys(_SWIMMING, 0.0)  # swimming costs nothing
    elif forms.REQ == 1:
        defaults["RK5"] = 0.0  # most published models predate it
    given = {**defaults, **given}
    values: dict[str, float] = {}
    for process, form in chosen.items():
        names = NEEDED[process][form].split()
        if missing := [name for name in names if name not in given]:
            raise InputError(f"{process} {form} needs a value for {', '.join(missing)}.")
        values |= {name: real_number(name, given[name]) for name in names}
    optional = ["oxycal", "lethal_temperature", *["ED"] * (forms.PREDEDEQ == 1)]
    values |= {name: real_number(name, given[name]) for name in optional if name in given}
    check_values(forms, values)
    return forms, values


def rules(forms: Forms, q: Mapping[str, Any]) -> Iterator[tuple[str, Any, str]]:
    """Each limit on a parameter: its name, whether it holds, and its wording. `q` may be traced."""

    def rising(under: str, low: str, high: str) -> tuple[str, Any, str]:
        return high, q[high] > q[low], f"above {low} ({{{low}:g}}) under {under}"

    yield from ((name, q[name] > 0, "above 0") for name in _POSITIVE if name in q)
    yield from ((name, q[name] >= 0, "0 or more") for name in _NOT_NEGATIVE if name in q)
    for name, is_share in (("SDA", True), ("FA", forms.EGEQ == 1), ("UA", forms.EXEQ == 1)):
        if is_share:
            yield name, q[name] < 1, "a share below 1, not a percentage"
    if forms.CEQ == 2:
        yield "CQ", q["CQ"] > 1, "above 1 under CEQ 2"
        yield rising("CEQ 2", "CTO", "CTM")
    if forms.CEQ == 3:
        yield rising("CEQ 3", "CQ", "CTO")
        yield rising("CEQ 3", "CTM", "CTL")
        for name in ("CK1", "CK4"):
            yield name, (q[name] > 0) & (q[name] < 1), "between 0 and 1 under CEQ 3"
    if forms.REQ == 2:
        yield "RQ", q["RQ"] > 1, "above 1 under REQ 2"
        yield rising("REQ 2", "RTO", "RTM")
    if forms.REQ == Q10:
        yield "RQ", q["RQ"] > 0, "above 0"
    if forms.PREDEDEQ == 3:
        yield "Beta1", q["Beta1"] > -1, "above -1 under PREDEDEQ 3"


def check_values(forms: Forms, q: Mapping[str, float]) -> None:
    """Refuse values for which the equations have no meaning."""
    for name, holds, rule in rules(forms, q):
        if not holds:
            raise InputError(f"{name} is {q[name]:g}, but must be {rule.format_map(q)}.")


def needs_warmth(forms: Forms, q: Mapping[str, float]) -> bool:
    """Whether a waste equation raises temperature to a power, and so needs it above 0."""
    return (forms.EGEQ != 1 and q["FB"] != 0) or (forms.EXEQ != 1 and q["UB"] != 0)
