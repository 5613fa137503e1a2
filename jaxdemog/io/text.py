"""Turning a file into text, whatever program saved it."""

import codecs
import os
import re
from pathlib import Path

from jaxdemog.core.errors import InputError, suggest

MOST_BYTES = 2**30

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SAMPLE = 65_536


def existing_file(path: str | os.PathLike[str]) -> Path:
    """`path`, once it is known to be a file that is not too large to read."""
    file = Path(path).expanduser()
    try:
        if file.is_dir():
            raise InputError(f"{path} is a folder, not a file.")
        size = file.stat().st_size
    except (FileNotFoundError, NotADirectoryError):
        beside = os.listdir(file.parent) if os.path.isdir(file.parent) else []
        hint = suggest(file.name, beside[:5000])
        hint = f" {hint}" if hint.startswith("Did") else ""
        raise InputError(f"there is no file {path}.{hint}") from None
    except OSError as error:
        raise InputError(f"{str(path)[:200]} cannot be read: {error.strerror}.") from None
    _require_small(path, size)
    return file


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file or a pipe."""
    try:
        with existing_file(path).open("rb") as stream:
            content = stream.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    _require_small(path, len(content))  # A pipe does not tell its size beforehand.
    return content


def _require_small(path: str | os.PathLike[str], size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{path} is larger than the limit of {MOST_BYTES // 2**20:,} MB.")


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """A file's text, with every kind of line end turned into a newline."""
    return decode(read_bytes(path), str(path), encoding)[0]


def decode(content: bytes, name: str, encoding: str | None = None) -> tuple[str, list[str]]:
    r"""The text of the file `name`, and a note if its encoding had to be guessed.

    >>> decode("a\r\nb\rc".encode("utf-16"), "ages.csv")
    ('a\nb\nc', [])
    """
    notes: list[str] = []
    encoding = encoding or _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"no encoding is named {encoding!r}. Common ones are utf-8, utf-16 and cp1252."
        ) from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding:
            raise InputError(
                f"{name}, line {line}: this is not {encoding} text. Give the right --encoding."
            ) from None
        text, notes = _guessed(content, name, line)
    if "\x00" in text or _CONTROL.search(text, 0, _SAMPLE):
        raise InputError(f"{name} is not a text file. Save it as CSV or xlsx.")
    # Joined files keep a byte-order mark at each seam; DOS ended a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text, notes


def _guessed(content: bytes, name: str, line: int) -> tuple[str, list[str]]:
    """Digits are the same in every code page, so a wrong guess can only garble labels."""
    sound = content.decode("utf-8", errors="ignore")
    stray = len(content) - len(sound.encode())
    # Other encodings seldom form a valid UTF-8 letter by chance.
    if len(sound) - len(sound.encode("ascii", errors="ignore")) > 2 * stray:
        note = f"{name}, line {line}: a stray byte in UTF-8 text is shown by its code."
        return content.decode("utf-8", errors="backslashreplace"), [note]
    note = (
        f"{name} is not UTF-8, so it was read as Windows-1252. "
        "If names look wrong, give --encoding."
    )
    return content.decode("cp1252", errors="backslashreplace"), [note]


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without its mark, UTF-16 still shows a zero in every other byte of digits and Latin letters.
    sample = content[:_SAMPLE]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
