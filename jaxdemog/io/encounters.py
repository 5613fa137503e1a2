"""Encounter histories as the readers hand them over, whichever form they were kept in."""

import dataclasses
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxdemog.core.errors import InputError
from jaxdemog.core.faults import first_cell
from jaxdemog.core.names import find_name
from jaxdemog.io.numbers import is_number, is_word
from jaxdemog.io.tables import Table

UNKNOWN = "unknown"
UNRECORDED = (UNKNOWN, "unk", "u", "?", "-", "undetermined", "indeterminate", "unsexed")
SEXES = {"female": ("f", "female", "females", "\u2640"), "male": ("m", "male", "males", "\u2642")}
MOST_OCCASIONS = 500
_MOST_ALIKE = 10**9
_SHOWN = 60  # characters of a history that a message quotes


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
        return Trait(_one_spelling(text, is_sex=bool(find_name(column, ("sex", "gender")))))


def _one_spelling(text: np.ndarray, is_sex: bool) -> np.ndarray:
    """Each label as it is first written, so that "Male", "male." and "M" are not three groups."""
    synonyms = SEXES | {UNKNOWN: UNRECORDED} if is_sex else {}
    meaning = {word: key for key, words in synonyms.items() for word in words}
    codes, distinct = pd.factorize(text)
    first = {"": "", UNKNOWN: ""} if is_sex else {"": ""}
    spelt = []
    for label in distinct:
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        spelt.append(first.setdefault(meaning.get(key, key), label))
    return np.array(spelt, object)[codes]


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


def parse_histories(
    texts: Sequence[str], place: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray]:
    """`seen` and `surveyed` from histories such as "01.10"."""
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
