"""What a user can tell the table reader, where it would otherwise guess."""

import dataclasses

from jaxdemog.core.errors import InputError, whole_number

WHITESPACE = " "
SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": WHITESPACE}
_SEPARATOR_WORDS = SEPARATORS | {"\\t": "\t", "whitespace": WHITESPACE, "pipe": "|"}
_DECIMAL_WORDS = {"point": ".", "dot": ".", "comma": ","}


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """Overrides for reading a table. Whatever is left as None is worked out from the file.

    Attributes:
        encoding: such as "utf-8", "cp1250" or "shift-jis".
        separator: one character, or "comma", "semicolon", "tab" or "space".
        decimal: "." or ",".
        sheet: the name of a workbook's sheet, or its number counted from 1.
        skip: how many lines stand above the table.
        missing: further spellings of a missing value, such as "-999".

    >>> ReadOptions(separator="semicolon", decimal="comma").separator
    ';'
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    skip: int | None = None
    missing: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        separator, decimal = self.separator, self.decimal
        if separator is not None:
            separator = _SEPARATOR_WORDS.get(str(separator).lower(), str(separator))
            if len(separator) != 1 or separator in '"\r\n':
                raise InputError(
                    "the separator must be one character, or comma, semicolon, tab or space, "
                    f"not {self.separator!r}."
                )
        if decimal is not None:
            decimal = _DECIMAL_WORDS.get(str(decimal).lower(), decimal)
            if decimal not in (".", ","):
                raise InputError(f"the decimal mark must be point or comma, not {decimal!r}.")
        if self.skip is not None:
            object.__setattr__(self, "skip", whole_number("skip", self.skip, 0, 1_000_000))
        missing = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        object.__setattr__(self, "separator", separator)
        object.__setattr__(self, "decimal", decimal)
        object.__setattr__(self, "missing", tuple(str(word) for word in missing or ()))


def stated(options: ReadOptions, *names: str) -> str:
    """Those of the options `names`, or of all, that were given, as a list for a message."""
    values = vars(options)
    return ", ".join(name for name in names or values if values[name] not in (None, ()))
