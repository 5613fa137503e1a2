"""Labels typed by hand: which spellings are one label, and which only look alike."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdemog.core.errors import listed
from jaxdemog.core.names import find_name, folded

SEXES = {"female": ("f", "female", "females", "\u2640"), "male": ("m", "male", "males", "\u2642")}
_SEX_OF = {word: sex for sex, words in SEXES.items() for word in words}
_INVISIBLE = re.compile("[\u00ad\u200b-\u200d\u2060]")
_ACCENTS = re.compile("[\u0300-\u036f]")
_IDLE_ZEROS = re.compile(r"(?<![\d.,])0+(?=\d)|(?<=\d)[.,]0+$")
_MOST_GROUPS_COMPARED = 100


class Labels(NamedTuple):
    """A column of labels, each spelt as where it first stands."""

    text: np.ndarray
    merged: str  # a sentence on the spellings that were taken as one, if there are any
    doubt: str  # a sentence on those that look alike but were kept apart


def names_sex(heading: str) -> bool:
    """Whether a column's heading says that it holds the sexes."""
    return bool(find_name(heading, ("sex", "gender")))


def one_spelling(text: np.ndarray, heading: str, *, groups: bool = True) -> Labels:
    """Merge labels that differ only in case, in the kind of space, or by a final full stop.

    Among `groups`, unlike the names of animals, a label may also be short for another.

    >>> one_spelling(np.array(["F", "female", "M", "m."]), "sex").text.tolist()
    ['F', 'F', 'M', 'M']
    """
    codes, distinct = pd.factorize(np.asarray(text, object))
    keys = [_key(label) for label in distinct]
    if groups and (names_sex(heading) or set(keys) <= {*_SEX_OF, ""}):
        keys = [_SEX_OF.get(key, key) for key in keys]
    first = {"": ""}
    spelt = [first.setdefault(key, label) for key, label in zip(keys, distinct, strict=True)]
    merged = doubt = ""
    if changed := [f"{a!r} as {b!r}" for a, b in zip(distinct, spelt, strict=True) if a != b]:
        merged = f"In column {heading!r}, read {listed(changed)}."
    if alike := _look_alikes([label for label in first.values() if label], groups):
        doubt = (
            f"Column {heading!r} has labels that look alike but were kept apart: {listed(alike)}. "
            "If they mean the same, spell them alike."
        )
    return Labels(np.array(spelt, object)[codes], merged, doubt)


def _key(label: str) -> str:
    plain = _INVISIBLE.sub("", unicodedata.normalize("NFKC", label)).casefold()
    return " ".join((plain.rstrip(".") or plain).split())


def _look_alikes(labels: list[str], groups: bool) -> list[str]:
    """Pairs that differ only by accents, separators or zeros, or as a word and its short form."""
    pairs = []
    seen: dict[str, str] = {}
    for label in labels:
        bare = _ACCENTS.sub("", unicodedata.normalize("NFKD", _key(label)))
        if (other := seen.setdefault(folded(_IDLE_ZEROS.sub("", bare)), label)) != label:
            pairs.append((other, label))
    if groups and len(seen) <= _MOST_GROUPS_COMPARED:
        words = [key for key in seen if key.isalpha()]
        pairs += [
            (seen[short], seen[long])
            for short in words
            for long in words
            if len(long) > 3 and long.startswith(short) and (len(short) <= 3 or long == short + "s")
        ]
    return [f"{a!r} and {b!r}" for a, b in pairs]
