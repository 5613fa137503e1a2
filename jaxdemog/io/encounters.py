"""Encounter histories as the readers hand them over, whichever form they were kept in."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError, listed, warn
from jaxdemog.core.faults import first_cell
from jaxdemog.io.labels import names_sex, one_spelling
from jaxdemog.io.numbers import is_number, is_word
from jaxdemog.io.tables import Table

UNKNOWN = "unknown"
UNRECORDED = (UNKNOWN, "unk", "u", "?", "-", "undetermined", "indeterminate", "unsexed")
MOST_OCCASIONS = 500
_MOST_ALIKE = 10**9
_SHOWN = 60  # characters of a history that a message quotes
# Among live sightings about half fall on even occasions, so this many on odd ones alone come by
# chance one time in 32, and one time in 4,000.
_PAIRS_SUSPECTED, _PAIRS_PROVEN = 5, 12


@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    """Labels, held as positions in a list of levels."""

    codes: np.ndarray
    levels: tuple[str, ...]

    def __getitem__(self, chosen: object) -> "Factor":
        return Factor(self.codes[chosen], self.levels)  # type: ignore[call-overload]

    @property
    def labels(self) -> np.ndarray:
        return np.array(self.levels, object)[self.codes]


def factor_of(texts: Sequence[str] | np.ndarray, *, sort: bool = True) -> Factor:
    """Labels that differ only in case are one level, and blanks are the level "unknown"."""
    codes, distinct = pd.factorize(np.asarray(texts, object))
    folded = [text.casefold() or UNKNOWN for text in distinct]
    spelling: dict[str, str] = {}
    for key, text in zip(folded, distinct, strict=True):
        spelling.setdefault(key, text or UNKNOWN)
    keys = sorted(spelling, key=_natural_order) if sort else list(spelling)
    position = {key: i for i, key in enumerate(keys)}
    renumbered = np.array([position[key] for key in folded], np.int64)
    return Factor(renumbered[codes], tuple(spelling[key] for key in keys))


def _natural_order(label: str) -> tuple[bool, float, str]:
    number = float(label) if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", label) else np.inf
    return label == UNKNOWN, number, label


@dataclasses.dataclass(frozen=True, eq=False)
class Trait:
    """One column of facts about the animals. Its problems matter only if a model uses it."""

    text: np.ndarray  # "" where missing
    numbers: np.ndarray | None = None
    fault: str = ""  # why a column that seems meant as numbers could not be read as them
    doubt: str = ""  # what had to be decided in reading it
    in_order: bool = False  # its levels are in the user's order, and are not to be sorted
    merged: str = ""  # which spellings were taken as one label

    def __getitem__(self, chosen: np.ndarray) -> "Trait":
        numbers = None if self.numbers is None else self.numbers[chosen]
        return dataclasses.replace(self, text=self.text[chosen], numbers=numbers)


def trait_in(table: Table, column: str) -> Trait:
    """A column as text, and as numbers too if it holds them."""
    text = table.text(column)
    try:
        return Trait(text, table.numbers(column))
    except InputError as error:
        sample = text[:: len(text) // 1000 + 1]
        mostly_numbers = sum(map(is_number, sample)) > sum(map(is_word, sample))
        if mostly_numbers:
            return Trait(text, fault=str(error))
    if names_sex(column):
        unrecorded = pd.Series(text).str.casefold().str.rstrip(".").isin(UNRECORDED)
        text = np.where(unrecorded, "", text)
    labels = one_spelling(text, column)
    return Trait(labels.text, doubt=labels.doubt, merged=labels.merged)


def first_column(table: Table, usual_names: Iterable[str]) -> str:
    """The heading of the first of `usual_names` that the table has; "" if it has none."""
    return next((table.find(name) for name in usual_names if name in table), "")


@dataclasses.dataclass(frozen=True, eq=False)
class Encounters:
    """One row for each history; `seen` and `surveyed` have a column for each occasion."""

    source: str
    seen: np.ndarray
    surveyed: np.ndarray  # False for a dot: nobody looked
    count: np.ndarray  # animals with this history; negative if not released at the last sighting
    places: np.ndarray  # where each row is in the file
    traits: Mapping[str, Trait]
    groups: tuple[str, ...] = ()
    occasions: tuple[str, ...] = ()  # if the file names them
    intervals: np.ndarray | None = None  # if the file implies them
    notes: tuple[str, ...] = ()
    may_count: tuple[str, ...] = ()  # traits that may have been meant as numbers of animals
    consulted: tuple[str, ...] = ()  # traits that told the animals apart, or chose among them


def parse_histories(
    texts: Sequence[str], place: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray]:
    """`seen` and `surveyed` from histories such as "01.10"."""
    refuse_states(texts, place)
    for row, text in enumerate(texts):
        if not text:
            raise InputError(f"{place(row)}: the history is empty.")
        if stray := text.strip("01."):
            spoilt = re.fullmatch(r"[\d.,]+[eE]\+?\d+", text)
            hint = " A spreadsheet has turned it into a number: keep the column as text."
            raise InputError(
                f"{place(row)}: the history {text[:_SHOWN]!r} holds {stray[0]!r}. Use only 1 "
                f"(seen), 0 (not seen) and . (not looked for).{hint if spoilt else ''}"
            )
    lengths = Counter(map(len, texts))
    if len(lengths) > 1:
        stripped = not any(text.startswith("0") for text in texts)
        usual = max(lengths) if stripped else lengths.most_common(1)[0][0]
        row = next(i for i, text in enumerate(texts) if len(text) != usual)
        hint = " If a spreadsheet dropped leading zeros, keep the column as text."
        raise InputError(
            f"{place(row)}: the history {texts[row][:_SHOWN]!r} has {len(texts[row])} occasions, "
            f"but others have {usual}.{hint if stripped else ''}"
        )
    symbols = np.frombuffer("".join(texts).encode(), "S1").reshape(len(texts), -1)
    return symbols == b"1", symbols != b"."


def refuse_states(texts: Sequence[str], place: Callable[[int], str]) -> None:
    """Refuse histories in which letters or digits stand for states too often to be slips."""
    rows = [row for row, text in enumerate(texts) if text.strip("01. ")]
    if len(rows) < max(2, len(texts) / 10) or len(set(map(len, texts))) > 1:
        return
    symbols = set("".join(texts)) - {".", " "}
    if "0" in symbols and len(symbols) > 2 and all(map(str.isalnum, symbols)):
        raise InputError(
            f"{place(rows[0])}: these look like multistate histories, with the states "
            f"{listed(sorted(symbols - {'0'}))}, and only one state can be fitted. If each means "
            "seen alive, write 1 for each to estimate one survival for all. If one means dead, "
            "they need a model for dead recoveries."
        )


def refuse_live_dead(found: Encounters) -> None:
    """Refuse histories that give each interval a pair of symbols: seen alive, and found dead."""
    seen, counts = found.seen, np.abs(found.count)
    alive, dead = seen[:, ::2], seen[:, 1::2]
    if seen.shape[1] % 2:
        return
    death = np.cumsum(dead, axis=1) - dead > 0
    if ((alive | dead) & death).any() or (dead & ~np.maximum.accumulate(alive, axis=1)).any():
        return
    evidence = counts @ alive[:, 1:].sum(axis=1) or counts @ dead[:, 1:].sum(axis=1)
    message = (
        f"{found.source}: these look like live/dead pairs (known fate, or dead recoveries): no "
        "animal is first seen on an even occasion, or seen again after one. Survival from them "
        "needs such a model, as in program MARK. If every symbol is an occasion of live "
        f"sightings, say so by giving all {seen.shape[1] - 1} --intervals."
    )
    if evidence >= _PAIRS_PROVEN:
        raise InputError(message)
    if evidence >= _PAIRS_SUSPECTED:
        warn(message)


def whole_counts(values: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    """Frequencies, with a row for each history, as integers."""
    wrong = ~((values == np.round(values)) & (np.abs(values) <= _MOST_ALIKE))
    if where := first_cell(wrong):
        value = values[tuple(where)]
        raise InputError(
            f"{place(where[0])}: a frequency must be a whole number of at most {_MOST_ALIKE:,}, "
            + ("but it is missing." if np.isnan(value) else f"not {value:g}.")
        )
    return values.astype(np.int64)
