"""The one error and the one warning that users see, and help with wording them."""

import contextlib
import difflib
import itertools
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

_MOST_NAMES_LISTED = 12


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the place."""


class DemographyWarning(UserWarning):
    """A result stands, but the biology or the data behind it are doubtful."""


def warn(message: str) -> None:
    """Issue a `DemographyWarning`. The command line prints it and puts it in the report."""
    warnings.warn(message, DemographyWarning, stacklevel=3)


def suggest(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the nearest valid name, or lists them if none is near.

    >>> suggest("adlut", ["juvenile", "adult"])
    "Did you mean 'adult'?"
    """
    by_folded = {str(choice).casefold(): str(choice) for choice in valid}
    near = difflib.get_close_matches(str(name).casefold()[:200], by_folded, n=1)
    if near:
        return f"Did you mean {by_folded[near[0]]!r}?"
    names = list(by_folded.values())
    if not names:
        return "There are none to choose from."
    return f"Choose from: {listed(names).removesuffix('.')}."


def listed(names: Iterable[object]) -> str:
    """Names with commas between them, cut short if they are many."""
    shown = [str(name) for name in itertools.islice(names, _MOST_NAMES_LISTED + 1)]
    return ", ".join([*shown[:-1], "..."] if len(shown) > _MOST_NAMES_LISTED else shown)


def one_of(what: str, name: str, valid: Iterable[str]) -> str:
    """Return `name` if it is valid, and otherwise refuse it with a suggestion."""
    choices = list(valid)
    if name not in choices:
        raise InputError(f"no {what} is named {name!r}. {suggest(name, choices)}")
    return name


def whole_number(what: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int, refusing anything but a whole number from `low` to `high`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = int(value) if isinstance(value, numbers.Integral) else float(value)
        if low <= number <= high and number == int(number):
            return int(number)
    raise InputError(f"{what} must be a whole number from {low:,} to {high:,}, not {value!r}.")


def either(default: object = None, /, **names: Any) -> Any:
    """The value of an argument that has two names, given under at most one of them."""
    given = [value for value in names.values() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(names)} mean the same. Give one.")
    return given[0] if given else default


def checked_seed(seed: object) -> int:
    """Return `seed` as an int that NumPy's and JAX's generators both take."""
    return whole_number("seed", seed, 0, 2**63 - 1)


@contextlib.contextmanager
def at(place: str) -> Iterator[None]:
    """Put `place` in front of any InputError from the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def real_number(what: str, value: Any, *, infinite: bool = False) -> float:
    """`value` as a float, refusing text, truth values, NaN and (by default) infinity."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.nan
        if math.isfinite(number) or (infinite and math.isinf(number)):
            return number
    raise InputError(f"{what} must be a finite number, not {value!r:.60}.")
