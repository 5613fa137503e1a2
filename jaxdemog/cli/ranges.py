"""Ranges typed as LOW:HIGH."""

from jaxdemog.cli.common import number
from jaxdemog.core.errors import InputError


def limits(text: str, option: str) -> tuple[float | None, float | None]:
    """The two ends of a range, with None for one that is left out.

    >>> limits("5:", "--ages")
    (5.0, None)
    """
    if text.count(":") != 1:
        raise InputError(f"{option}: write the range {text!r} as LOW:HIGH, such as 5:9.")
    low, high = (number(end, option) if end.strip() else None for end in text.split(":"))
    return low, high


def number_or_range(text: str, option: str) -> float | tuple[float, float]:
    """One number, or a range with both its ends."""
    if ":" not in text and "-" not in text.strip()[1:].lower().replace("e-", ""):
        return number(text, option)
    low, high = limits(text, option)
    if low is None or high is None:
        raise InputError(f"{option}: the range {text!r} needs both its ends.")
    return low, high
