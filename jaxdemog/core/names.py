"""The one rule for which name a person means: a column, a stage, a parameter or a label."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from jaxdemog.core.errors import InputError, listed, suggest


def folded(name: str) -> str:
    """A name without case or separators. Those in a number stay, so that 1.5 is not 15.

    >>> folded("Adult survival") == folded("adult.survival"), folded("1.5") == folded("15")
    (True, False)
    """
    text = re.sub(r"[\s._-]+", " ", unicodedata.normalize("NFKC", name).casefold())
    sign = re.match(r"\s*([-.]*)(?=\d)", name)
    return (sign[1] if sign else "") + re.sub(r"(?<!\d) | (?!\d)", "", text)


def matches(name: object, among: Sequence[str]) -> list[int]:
    """The positions of `name`: as written, or else in any case, or else however it is spaced."""
    for key in (str, str.casefold, folded):
        wanted = key(str(name).strip())
        if wanted and (found := [i for i, other in enumerate(among) if key(other) == wanted]):
            return found
    return []


def find_name(name: object, among: Iterable[str]) -> str:
    """The one of `among` that `name` means, or "" if there is none. Two are refused."""
    names = list(dict.fromkeys(among))
    found = [names[i] for i in matches(name, names)]
    if len(found) > 1:
        raise InputError(f"{name!r} could be any of {listed(map(repr, found))}. Write it exactly.")
    return found[0] if found else ""


def position_of(name: object, names: Sequence[str], what: str = "stage") -> int:
    """Where `name` is among `names`, or a refusal with a suggestion."""
    if not (found := find_name(name, names)):
        raise InputError(f"no {what} is named {name!r}. {suggest(name, names)}")
    return list(names).index(found)
