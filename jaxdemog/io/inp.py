"""Program MARK's .inp files: a history, a frequency for each group, covariates, a semicolon."""

import os
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdemog.core.errors import InputError
from jaxdemog.io.encounters import Encounters, Trait, parse_histories, whole_counts
from jaxdemog.io.labels import SEXES
from jaxdemog.io.numbers import MISSING_NUMBER
from jaxdemog.io.options import ReadOptions, stated
from jaxdemog.io.text import decode, read_text

_COMMENT = re.compile(r"/\*.*?(\*/|\Z)|//[^\n]*", re.DOTALL)
_RECORD = re.compile(r"^[ \t]*[01.]{2,}([ \t]+[-\d.eE+]+)+[ \t]*;[ \t]*$", re.MULTILINE)
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?")
# The data types of MARK whose histories are live sightings of marked animals in one state.
_LIVE_TYPES = re.compile(r"live|cjs|popan|jolly|prad\w*|linkbarker", re.IGNORECASE)
_SNIFFED_BYTES = 16_384


def is_inp(source: object) -> bool:
    """Whether `source` is a file named .inp, or a text file that holds MARK's records."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source).expanduser()
    if path.suffix.lower() not in (".txt", ".dat", ".tmp", "") or not os.path.isfile(path):
        return path.suffix.lower() == ".inp"
    try:
        with path.open("rb") as stream:
            text, _ = decode(stream.read(_SNIFFED_BYTES), str(source))
    except (InputError, OSError):
        return False  # The table reader says what is wrong.
    return bool(_RECORD.search(_COMMENT.sub(" ", text)))


def read_inp(
    path: str | os.PathLike[str],
    groups: Mapping[str, Sequence[str]],
    covariates: Sequence[str],
    options: ReadOptions,
) -> Encounters:
    """Read an .inp file. `groups` gives, for each factor, a label for every frequency column."""
    lines, records = _records(read_text(path, options.encoding), str(path))
    histories, declared = _declarations(records, str(path))
    lines, records = lines[histories], records[histories]
    if not groups and len(declared.groups) > 1:
        groups = factor_named(declared.groups)
    covariates = covariates or declared.covariates

    def place(row: int) -> str:
        return f"{path}, line {lines[row]}"

    seen, surveyed = parse_histories([fields[0] for fields in records], place)
    values = _numbers(records, place, options)
    sizes = set(map(len, groups.values())) | ({len(declared.groups)} - {0})
    n_groups, notes = _count_groups(values, sizes, covariates, str(path))
    if histories.start:
        notes.append(
            "The groups, covariates and intervals are those that the file declares, unless given. "
            "Any model that it defines was not used."
        )
    if idle := stated(options, "separator", "sheet", "skip"):
        notes.append(f"These do not apply to an .inp file: {idle}.")
    counts = whole_counts(values[:, :n_groups], place)
    group, row = np.nonzero(counts.T)
    if not groups and n_groups > 1:
        groups = {"group": [str(i + 1) for i in range(n_groups)]}
    traits = {
        name: Trait(np.array(labels, object)[group], in_order=True)
        for name, labels in groups.items()
    }
    names = covariates or [f"cov{i + 1}" for i in range(values.shape[1] - n_groups)]
    for name, column in zip(names, values[row, n_groups:].T, strict=True):
        if name in traits:
            raise InputError(f"two groups or covariates are named {name!r}.")
        text = np.array([f"{x:.15g}" if x == x else "" for x in column.tolist()], object)
        traits[name] = Trait(text, column)
    if names and not covariates:
        notes.append(f"The covariates are named {', '.join(names)}; --covariates renames them.")
    return Encounters(
        source=str(path),
        seen=seen[row],
        surveyed=surveyed[row],
        count=counts[row, group],
        places=np.array([place(i) for i in row.tolist()], object),
        traits=traits,
        groups=tuple(groups),
        intervals=declared.intervals,
        notes=tuple(notes),
    )


def factor_named(labels: Sequence[str]) -> dict[str, list[str]]:
    """Labels of groups under the name "sex" or "group". RMark writes the sexes as sexFemale."""
    bare = [re.sub("(?i)^sex", "", label) for label in labels]
    if all(label.casefold() in SEXES["female"] + SEXES["male"] for label in bare):
        return {"sex": bare}
    return {"group": list(labels)}


class _Declared(NamedTuple):
    groups: list[str]
    covariates: list[str]
    intervals: np.ndarray | None


def _declarations(records: list[list[str]], name: str) -> tuple[slice, _Declared]:
    """Where the histories are among the commands that RMark writes, and what those say of them."""
    procs = [i for i, fields in enumerate(records) if fields[0].casefold() == "proc"]
    opening = [i for i in procs if "".join(records[i][1:2]).casefold() == "chmatrix"]
    if not opening:
        return slice(0, len(records)), _Declared([], [], None)
    if len(opening) > 1:
        raise InputError(f"{name} holds {len(opening)} sets of histories. Save each in a file.")
    first, end = opening[0], next((i for i in procs if i > opening[0]), len(records))
    settings = dict(re.findall(r"(\w+) ?= ?(\w+)", " ".join(records[first]).casefold()))
    if not _LIVE_TYPES.fullmatch(kind := settings.get("etype", "live")):
        raise InputError(
            f"{name} declares the data type {kind!r}, but only live recaptures in one state can be "
            "fitted. It needs that model, as in program MARK."
        )
    covariates: list[str] = []
    labels, intervals = {}, None
    for start in range(first + 1, end):
        statement = " ".join(records[start])
        if label := re.fullmatch(r"(?i)glabel ?\( ?(\d{1,9}) ?\) ?= ?(.*)", statement):
            labels[int(label[1])] = label[2]
        elif named := re.fullmatch(r"(?i)icovariates\b[ =]*(.*)", statement):
            covariates = named[1].split()
        elif timed := re.fullmatch(r"(?i)time intervals?\b[ =]*(.*)", statement):
            if not all(map(_NUMBER.fullmatch, timed[1].split())):
                raise InputError(f"{name}: the time intervals must be numbers, not {timed[1]!r}.")
            intervals = np.array(timed[1].split(), float)
        else:
            stated_groups = settings.get("groups", "")
            n_groups = int(stated_groups) if stated_groups.isdecimal() else len(labels)
            if n_groups > len(records[start]):
                raise InputError(f"{name}: {statement[:60]!r} is no history of {n_groups} groups.")
            groups = [labels.get(i + 1, str(i + 1)) for i in range(n_groups)]
            return slice(start, end), _Declared(groups, covariates, intervals)
    raise InputError(f"{name} holds no encounter histories.")


def _records(text: str, name: str) -> tuple[list[int], list[list[str]]]:
    """The line on which each record starts, and its fields."""

    def blank(comment: re.Match[str]) -> str:
        # A second opening means that the first was not closed, and has swallowed records.
        swallowed = "/*" in comment[0][2:] and _RECORD.search(comment[0])
        if comment[1] == "" or swallowed:
            line = text.count("\n", 0, comment.start()) + 1
            raise InputError(f"{name}, line {line}: this comment is not closed with */.")
        return " " + "\n" * comment[0].count("\n")

    bare = _COMMENT.sub(blank, text)
    if ";" not in bare:
        bare = bare.replace("\n", ";\n")
    lines, records, line = [], [], 1
    for record in bare.split(";"):
        if fields := record.split():
            lines.append(line + record.count("\n", 0, record.index(fields[0])))
            records.append(fields)
        line += record.count("\n")
    if not records:
        raise InputError(f"{name} holds no encounter histories.")
    return lines, records


def _numbers(
    records: list[list[str]], place: Callable[[int], str], options: ReadOptions
) -> np.ndarray:
    """What follows each history. A file of bare histories has one animal a record."""
    usual = Counter(map(len, records)).most_common(1)[0][0]
    missing = {*MISSING_NUMBER, *(word.lower() for word in options.missing)}
    values = np.ones((len(records), max(usual - 1, 1)))
    for row, fields in enumerate(records):
        if len(fields) != usual:
            hint = " Is its semicolon missing?" if len(fields) > usual else ""
            raise InputError(
                f"{place(row)}: {len(fields) - 1} numbers follow the history, but {usual - 1} "
                f"follow the others.{hint}"
            )
        for column, field in enumerate(fields[1:]):
            written = field.replace(",", ".") if options.decimal == "," else field
            if field.lower() in missing:
                values[row, column] = np.nan
            elif _NUMBER.fullmatch(written):
                values[row, column] = float(written)
            else:
                hint = " For decimal commas, give --decimal comma." if "," in field else ""
                raise InputError(f"{place(row)}: {field[:40]!r} is not a number.{hint}")
    return values


def _count_groups(
    values: np.ndarray, sizes: set[int], covariates: Sequence[str], name: str
) -> tuple[int, list[str]]:
    """How many columns are frequencies. The format does not say: MARK asks its user."""
    width = values.shape[1]
    if len(sizes) > 1:
        raise InputError("every factor in groups needs one label for each frequency column.")
    if sizes or covariates:
        n_groups = sizes.pop() if sizes else max(width - len(covariates), 1)
        if n_groups + len(covariates) > width or (
            covariates and n_groups + len(covariates) < width
        ):
            raise InputError(
                f"{name} has {width} numbers after each history, which does not fit {n_groups} "
                f"group(s) and {len(covariates)} covariate(s)."
            )
        if not covariates and n_groups < _least_groups(values) <= _most_groups(values):
            raise InputError(
                f"{name} has more than {n_groups} group(s): some histories have no animal in the "
                f"first {n_groups} column(s). Give a label for each frequency column, as in "
                "--groups male,female, and name any other columns with --covariates."
            )
        return n_groups, []
    most = _most_groups(values)
    if most > max(_least_groups(values), 1):
        raise InputError(
            f"{name} has {width} numbers after each history, and does not say which are groups "
            "and which covariates. Label the frequency columns, as in --groups male,female, or "
            "name the covariates, as in --covariates length,mass."
        )
    note = f"The {most} frequency columns are groups 1 to {most}; --groups labels them."
    return max(most, 1), [note] * (most > 1)


def _most_groups(values: np.ndarray) -> int:
    """Frequencies are whole numbers."""
    return int(np.cumprod((values == np.round(values)).all(axis=0)).sum())


def _least_groups(values: np.ndarray) -> int:
    """Every history that is listed belongs to some animal."""
    return int((values != 0).argmax(axis=1).max()) + 1
