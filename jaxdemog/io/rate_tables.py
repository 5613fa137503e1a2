"""Life tables and tables of rates by stage, written out as model files."""

import json
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdemog.core.errors import InputError, listed, warn
from jaxdemog.io.labels import one_spelling
from jaxdemog.io.matrix_shape import MOST_STAGES, comparable
from jaxdemog.io.tables import Table

# The headings of each kind of column, without case or punctuation. The first is for messages.
HEADINGS = {
    "age": "age x ages ageclass agex",
    "stage": "stage stages stageclass lifestage class state from",
    "alive": "alive nx n ax numberalive survivors",
    "survivorship": "lx l survivorship",
    "survival": "survival px p sx s annualsurvival survivalrate annualsurvivorship",
    "mortality": "qx q",
    "fecundity": "fecundity mx m bx b maternity daughters births offspring eggs",
    "recruits": "recruits",
    "duration": "duration stageduration years",
    "fate": "fate to nextstage stagenext",
    "count": "count counts n number freq frequency",
}
# Columns that say the same are rounded apart, and a survivorship may be the product of many.
_ABSOLUTE, _RELATIVE = 0.0101, 0.03
_LARGE_R0 = 10
_YEARS_LIVED = ("Lx", "L(x)")
# What a heading's brackets may say that changes the meaning of its numbers, and what to give.
_SCALED = r"%|\u2030|per ?cent|hundred|thousand|million|000|per 100|10 ?\^|[x\u00d7] ?10"
_OTHER_MEANINGS = (
    ("survival mortality", _SCALED, "a chance from 0 to 1"),
    ("survival mortality", "cumul|whole|entire|overall|(per|through) stage", "that of one step"),
    ("fecundity recruits", f"{_SCALED}|total", "the number for one female"),
    ("fecundity recruits", r"both sexes|\bmales?\b|\bsons\b", "the daughters alone"),
    ("count", _SCALED, "numbers of individuals, on which the sampling error depends"),
)
_TIME_UNITS = {
    "day": r"\bdays?\b|daily|\(d\)",
    "week": r"\bweek|\bwks?\b",
    "month": r"\bmonth|\bmos?\b",
    "year": r"\byear|\byrs?\b|annual|\(y\)",
}
_AFTER_BIRTHS = (
    "Animals are counted just after the births. The growth rate does not depend on that."
)


class Written(NamedTuple):
    """A model file's sections, the columns that they came from, and how those were read."""

    document: dict[str, Any]
    used: list[str]
    notes: list[str]


def headed(table: Table, kind: str) -> list[str]:
    """The columns of one kind. A heading may have a unit or a symbol in brackets."""
    found = [
        name
        for name in table.columns
        if {comparable(x) for x in (name, re.sub(r" +[(\[].*", "", name))}
        & {*HEADINGS[kind].split()}
    ]
    # M is natural mortality, and an Lx beside lx is the years lived.
    others = ("M", *_YEARS_LIVED) if any(name[0] == "l" for name in found) else ("M",)
    return [name for name in found if name not in others]


def column(table: Table, kind: str) -> str:
    """The one column of a kind, or "" if there is none."""
    if len(found := headed(table, kind)) > 1:
        raise InputError(
            f"{table.name}: {found[0]!r} and {found[1]!r} could each be the column "
            f"{HEADINGS[kind].split()[0]!r}. Rename the one that is not."
        )
    if not found:
        return ""
    brackets = re.sub(r"^[^(\[]*", "", found[0])
    for kinds, pattern, wanted in _OTHER_MEANINGS:
        if kind in kinds.split() and re.search(pattern, brackets, re.IGNORECASE):
            raise InputError(
                f"{table.name}, column {found[0]!r}: by its heading, this is not {wanted}. "
                f"Convert the numbers, and take {brackets!r} out of the heading."
            )
    return found[0]


def _time_step(table: Table, names: Sequence[str]) -> str:
    """A note on the unit of time, if it is not the year. These headings must agree on it."""
    units: dict[str, str] = {}
    for name in names:
        words = re.sub(r"\d+[ -]*[^\W\d]+", "", name.replace("_", " "))  # "at 6 months" is no unit
        found = [unit for unit, sign in _TIME_UNITS.items() if re.search(sign, words, re.I)]
        if len(found) == 1:
            units.setdefault(found[0], name)
    if len(units) > 1:
        (unit, name), (other_unit, other), *_ = units.items()
        raise InputError(
            f"{table.name}: {name!r} goes by the {unit}, but {other!r} by the {other_unit}. "
            "Convert them to one time step."
        )
    unit = next(iter(units), "year")
    return "" if unit == "year" else f"A time step is one {unit}, for every rate."


def refuse(table: Table, name: str, faults: np.ndarray, reason: str) -> None:
    """Refuse the first of the marked cells of a column, if any is marked."""
    if faults.any():
        row = int(faults.argmax())
        cell = repr(table.text(name)[row][:60]) if table.text(name)[row] else "a missing value"
        raise InputError(f"{table.place(row)}, column {name!r}: {cell} {reason}")


def names_for(stages: Sequence[str]) -> dict[str, str]:
    """For each stage, a word of its own to use in the names of parameters."""
    plain = [unicodedata.normalize("NFKD", stage).encode(errors="ignore") for stage in stages]
    words = [re.sub(r"\W+", "_", x.decode("ascii", "ignore").lower()).strip("_") for x in plain]
    if not all(word[:1].isalpha() for word in words) or len(set(words)) < len(words):
        words = [f"stage_{i + 1}" for i in range(len(stages))]
    return dict(zip(stages, words, strict=True))


def toml_of(value: Any, *, key: bool = False) -> str:
    """A name, number, text, list or table as a model file writes it."""
    if isinstance(value, Mapping):
        pairs = (f"{toml_of(name, key=True)} = {toml_of(x)}" for name, x in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        line = ", ".join(items := [toml_of(item) for item in value])
        return (
            f"[{line}]" if len(line) < 80 else "[\n" + "".join(f"    {x},\n" for x in items) + "]"
        )
    if isinstance(value, float):
        return f"{value:.15g}"
    if key and re.fullmatch(r"\w+", value, re.ASCII):
        return str(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def life_table(table: Table, census: str | None) -> Written:
    """``[ages]``, from a row for each age."""
    age, births = column(table, "age"), _births(table)
    x, plus_group = _ages(table, age)
    first = int(x[0])
    name, survival, others = _survival(table, first, plus_group)

    m = table.numbers(births)
    dead = np.append(False, np.cumsum(survival[-len(m) : -1] == 0) > 0)
    m = np.where(np.isnan(m) & (dead | (np.nancumsum(m) == 0)), 0, m)
    refuse(table, births, ~(m >= 0), "is no fecundity. Write 0 where there are no births.")
    notes = [f"{table.name} was read as a life table, with {births!r} as daughters per female."]
    notes.append(_time_step(table, [age, births, *others]))
    if first and len(survival) > len(m):  # The survivorship is from birth, though age 0 has no row.
        m, first = np.append(0, m), 0
    recruits, by_step = births == column(table, "recruits"), name == column(table, "survival")
    if recruits and not first:
        raise InputError(
            f"{table.name}: {births!r} are alive at age 1, but survival is from birth. Start the "
            "cohort at age 1, or give the daughters born, as fecundity."
        )
    reaching = first and by_step and census == "post-breeding" and not recruits
    if survival[-1] > 0 and not plus_group and not reaching:
        warn(
            f"{table.place(len(x) - 1)}: some survive the last age, but were taken to breed no "
            f"more. If its rates go on, write the age as {x[-1]:g}+."
        )
    if reaching:
        notes.append(f"{name!r} is the chance of reaching the row's age from the one before.")
    elif first and (census == "pre-breeding" or recruits):
        survival, census = np.append(1, survival if plus_group else survival[:-1]), "pre-breeding"
        m = np.append(m, m[-1:] if plus_group else [])
        notes.append(f"{births!r} counts only the daughters that live to age 1.")
    elif first:
        raise InputError(
            f"{table.place(0)}: the ages start at 1, so the answer depends on the census. If "
            f"{births!r} counts only daughters that live to age 1, it is pre-breeding. "
            + (
                f"If {name!r} is the chance of reaching each age, it is post-breeding. "
                if by_step
                else "If the first row is of newborns, number the ages from 0. "
            )
            + f"Give it as in `jaxdemog init --from {table.name} --census pre-breeding my.toml`."
        )
    else:
        reason = "is at age 0, the moment of birth. If each row has the daughters born at the end"
        refuse(table, births, m[:1] > 0, f"{reason} of its year, move them one row down.")
        m = np.append(m[1:], m[-1:] if plus_group else [])
        survival = survival[: len(m)]
        notes += [] if census else [_AFTER_BIRTHS]
    if not (count := int(np.sum(np.cumsum(survival == 0) == 0))):
        raise InputError(f"{table.name}: no one lives to age 1.")
    plus_group &= count == len(m)
    notes += [] if plus_group else [f"No one outlives age {count}."]
    lifetime = np.cumprod(survival) @ m
    if lifetime > _LARGE_R0 and column(table, "alive") and comparable(births)[0] not in "mf":
        warn(
            f"{table.name}: a newborn leaves {lifetime:.3g} daughters. If {births!r} is the total "
            "of all the mothers, divide it by the number alive."
        )
    rates = {"survival": ("survival_to", survival), "fecundity": ("fecundity_at", m)}
    section: dict[str, Any] = {"count": count, "census": census or "post-breeding"}
    parameters: dict[str, float] = {}
    for key, (stem, values) in rates.items():
        section[key] = _named([f"{stem}_{i + 1}" for i in range(count)], values, parameters)
    section |= {"plus_group": True} if plus_group else {}
    return Written({"parameters": parameters, "ages": section}, [age, births, *others], notes)


def _ages(table: Table, age: str) -> tuple[np.ndarray, bool]:
    """The ages, and whether the last is open. An age may be written "3-4", and the last "12+"."""
    cells = table.text(age)
    parts = [re.split(r"(?<=\d) *(?:[-\u2013] *(?=\d+$)|\+$)", cell) for cell in cells]
    x = table.rewritten(age, [part[0] for part in parts]).numbers(age)
    reason = "is out of step. Give one row for each age, from 0 or 1, and count in time steps."
    refuse(table, age, x != int(x[0] == 1) + np.arange(len(x)), reason)
    # Among single ages, 3-4 is two of them. After 2-3, it is the one step from 3 to 4.
    ends = np.array([float(part[-1] or "nan") if len(part) > 1 else np.nan for part in parts])
    widths = np.append(1, ends - x)
    wide = (widths[1:] > 1) | ((widths[1:] == 1) & (widths[:-1] != 1) & (x == x[-1]))
    refuse(table, age, wide, "spans several time steps. Give a row for each age in it.")
    plus = np.array([cell.endswith("+") for cell in cells])
    if plus[-1]:
        reason = "has a +, so the last row could be one age or all older ones too. Write plain ages"
        refuse(table, age, plus[:-1], f"{reason}, with a + on the last only if its rates go on.")
    return x, bool(plus[-1])


def _survival(table: Table, first: int, plus_group: bool) -> tuple[str, np.ndarray, list[str]]:
    """The column to use, survival from each age to the next, and all the columns that agree."""
    found: dict[str, np.ndarray] = {}
    last = np.arange(len(table)) == len(table) - 1
    for kind in ("alive", "survivorship", "survival", "mortality"):
        if not (name := column(table, kind)):
            continue
        x = table.numbers(name)
        if kind in ("alive", "survivorship"):
            refuse(table, name, ~(x >= 0), "is no number or share of survivors.")
            reason = "is more than at the age before, but a cohort can only shrink."
            refuse(table, name, np.diff(x, prepend=np.inf) > 0, f"{reason} Smooth the numbers.")
            if kind == "survivorship" and not first and x[0] > 0:
                _doubt_start(table, name, x[0])
            x = np.append(1, x) if first and x[0] < 1 else x
            found[name] = np.append(x[1:] / np.where(x[:-1] > 0, x[:-1], 1), 0)
            continue
        if kind == "survival" and not found and x[0] == 1 and comparable(name) != "px":
            raise InputError(
                f"{table.place(0)}, column {name!r}: this starts at 1, so it could be read two "
                "ways. Name it lx if it is the share still alive, or px if it is the survival from "
                "each age to the next."
            )
        x = 1 - x if kind == "mortality" else x
        x = np.where(np.isnan(x) & (last | (np.cumsum(x == 0) > 0)), 0, x)
        refuse(table, name, ~((x >= 0) & (x <= 1)), "is no chance, which is from 0 to 1.")
        found[name] = x
    if not found:
        raise InputError(f"{table.name} needs a column named lx, alive, survival or qx.")
    name = [*found][-1 if plus_group else 0]
    if plus_group and not found[name][-1]:
        raise InputError(f"{table.place(len(table) - 1)}: an age with a + needs its survival, px.")
    for other, survival in found.items():
        alive = [np.cumprod(np.append(1, s[-len(table) : -1])) for s in (survival, found[name])]
        reason = f"does not agree with {name!r} up to this age. Correct or remove one of them."
        refuse(table, other, ~np.isclose(alive[0], alive[1], _RELATIVE, _ABSOLUTE), reason)
    longest = max(found.values(), key=len)
    return name, np.append(longest[: -len(found[name])], found[name]), [*found]


def _doubt_start(table: Table, name: str, start: float) -> None:
    """Warn if what was taken for survivorship does not start with a whole cohort."""
    if start < 1 or (name in _YEARS_LIVED and np.log10(start) % 1):
        warn(
            f"{table.place(0)}, column {name!r}: {start:g} was taken as all the newborns. If some "
            "have died by then, give the whole cohort there. If this is the survival from each "
            "age to the next, name it px. If it is the years lived, give lx in its place."
        )


def stage_table(table: Table, census: str | None) -> Written:
    """``[durations]``, from a row for each stage."""
    stage, births = column(table, "stage") or table.columns[0], _births(table)
    duration, survival = column(table, "duration"), column(table, "survival")
    if not survival:
        raise InputError(f"{table.name} needs a column named survival, for one time step.")
    stages, cells = table.text(stage).tolist(), table.text(duration).tolist()
    spelt = one_spelling(table.text(stage), stage, groups=False).text.tolist()
    repeated = np.array([not name or name in spelt[:i] for i, name in enumerate(spelt)])
    refuse(table, stage, repeated, "is no name of its own. Give one row for each stage.")
    endless = bool(re.fullmatch(r"(?i)|inf\w*|for ?ever|\u221e|[\d.,]+ *\+|> *[\d.,]+", cells[-1]))
    d = table.rewritten(duration, [*cells[:-1], "1" if endless else cells[-1]]).numbers(duration)
    s, m = table.numbers(survival), table.numbers(births)
    m = np.where(np.isnan(m) & (np.nancumsum(m) == 0), 0, m)
    refuse(table, duration, ~(d >= 1), "is no duration of one time step or more.")
    refuse(table, survival, ~((s >= 0) & (s <= 1)), "is no chance, which is from 0 to 1.")
    refuse(table, births, ~(m >= 0), "is no fecundity. Write 0 where there are no births.")
    _check_stages(table, stage, d[: len(d) - endless], m)
    if comparable(survival) == "p" and "g" in map(comparable, table.columns):
        raise InputError(
            f"{table.name}: beside G, {survival!r} is the chance of surviving and staying. Give "
            "their sum, in a column named survival."
        )

    key = "recruits" if births == column(table, "recruits") else "fecundity"
    section: dict[str, Any] = {} if key == "recruits" else {"census": census or "post-breeding"}
    parameters: dict[str, float] = {}
    words = names_for(stages).values()
    for rate, values in {"duration": d[: len(d) - endless], "survival": s, key: m}.items():
        section[rate] = _named([f"{word}_{rate}" for word in words], values, parameters)
    if d[0] == 1 and len(d) > 1:  # A plain 1 lets a count before the births pass this stage over.
        del parameters[section["duration"][0]]
        section["duration"][0] = 1
    section["duration"] += [np.inf] * endless
    meaning = "alive at the next count" if key == "recruits" else "born to a female in one"
    notes = [
        f"{table.name} was read as rates by stage, with {survival!r} for one time step, and "
        f"{births!r} as daughters {meaning}.",
        f"{stages[-1]!r} lasts for ever." if endless else f"No one outlives {stages[-1]!r}.",
        _AFTER_BIRTHS if key != "recruits" and not census else "",
        _time_step(table, [duration, survival, births]),
    ]
    document = {"stages": stages, "parameters": parameters, "durations": section}
    return Written(document, [stage, duration, survival, births], notes)


def _check_stages(table: Table, stage: str, d: np.ndarray, m: np.ndarray) -> None:
    """Check that the rows are stages in the order of life, given durations and fecundities."""
    stages = table.text(stage)
    if all(name.isdecimal() for name in stages):
        falls = np.diff(stages.astype(float), prepend=-1) < 0
        refuse(table, stage, falls, "is out of order. Put the stages in the order of life.")
    if m[0] > 0 and not m.all():
        warn(
            f"{table.place(0)}: newborns were taken to be {stages[0]!r}, which breeds, and to "
            f"reach {stages[m.argmin()]!r} later. If not, put the stages in the order of life."
        )
    if len(d) == len(m) > 2 and all(np.isclose(x[-1], x[:-1].sum()) for x in (d, m)):
        warn(
            f"{table.place(len(d) - 1)}: {stages[-1]!r} was taken as a stage, but its duration "
            "and fecundity are the totals of the others. If it is no stage, remove it."
        )


def _births(table: Table) -> str:
    if len(table) > MOST_STAGES:
        raise InputError(f"{table.name} has {len(table):,} rows; the limit is {MOST_STAGES:,}.")
    if name := column(table, "fecundity") or column(table, "recruits"):
        if not np.nan_to_num(table.numbers(name)).any():
            raise InputError(f"{table.name}, column {name!r}: there are no births at all.")
        return name
    raise InputError(
        f"{table.name} has no column that is surely a fecundity, among {listed(table.columns)}. "
        "Name it fecundity or mx if it is the daughters born to one female, or recruits if it "
        "counts only those alive at the next count."
    )


def _named(names: Sequence[str], values: np.ndarray, parameters: dict[str, float]) -> list[Any]:
    """A list of rates, in which those above 0 have been added to the `parameters`."""
    pairs = list(zip(names, values.tolist(), strict=False))
    parameters.update({name: value for name, value in pairs if value})
    return [name if value else 0 for name, value in pairs]
