"""Finding and reading a TOML file: one of the user's, or a template that ships with jaxdemog."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxdemog.core.errors import InputError, suggest
from jaxdemog.io.text import decode, read_bytes, read_text

LARGEST_FILE = 2_000_000
MOST_KEY_PARTS = 8  # the parser's time and memory grow with the square of this
LONGEST_NUMBER = 1_000
_TEMPLATES = Path(__file__).parents[1] / "templates"
_DOCUMENT_MARKS = (b"{\\rtf", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # RTF, and Office new and old
_MODEL_LINE = re.compile(
    r'^[ \t]*(\[(parameters|ages|sizes|species)\]|stages *= *\[ *")', re.MULTILINE
)
# Each kind of string may be left open, so that no search fails late and starts again.
_TEXT_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^"\\]|"(?!""))*+"{0,5}|"(?:\\.|[^"\\\n])*+"?|#[^\n]*'
    r"|'''.*?(?:'{3,5}|\Z)|'[^'\n]*+'?",
    re.DOTALL,
)
_TOO_LONG = {
    rf"(?<![\w-])(?:[\w-]++[ \t]*+\.[ \t]*+){{{MOST_KEY_PARTS}}}[\w-]": (
        f"a name has more than {MOST_KEY_PARTS} parts joined by dots"
    ),
    rf"\b\d\w{{{LONGEST_NUMBER}}}": f"a number has more than {LONGEST_NUMBER:,} digits",
}

# What to do about invalid TOML: by the parser's words, and else by the first pattern that fits.
_BY_ERROR = (
    ("overwrite", "That name is given twice."),
    ("Cannot declare", "That section is given twice. Put all its entries under one heading."),
)
_BY_LINE = (
    ("[\u201c\u201d\u2018\u2019]", 'Use straight quotes (").'),
    ("\u00a0", "It holds a non-breaking space."),
    (r"\\x[89a-f][0-9a-f]", "It holds a letter that cannot be read. Save the file as UTF-8."),
    (r'"[^"]*\\[^"]', "In a path, write / in place of \\."),
    (r"^```", "Remove this line, and the one like it at the end."),
    (r'^[^"]*("[^"]*"[^"]*)*"[^"]*$', "A quote is not closed."),
    (r"^\[\w+\]$", "A bracket above this line is not closed."),
    (r"=\s*-?\d{1,3}(,\d{3})+\b", "Write decimals with a point, and a thousand as 1000."),
    (r"=\s*-?\d+,\d|\d,0\d|\d,\d+\s*;", "Write decimals with a point."),
    (r"[=\[,]\s*-?\.\d", "Write a digit before the point, as in 0.5."),
    (r"\d\s*%\s*($|[,\]}])", "Write a percentage as a share: 0.55 for 55 %."),
    (
        r"=\s*[\d.]+\s*(-|\u2013|:|to)\s*[\d.]+$",
        "Write a range as { uniform = [low, high] }, and a formula in quotes.",
    ),
    (
        r"^\w+\s*=\s*\w*(unif|norm|beta|triang|integer)\w*\s*[=(\[]",
        "Write a distribution in braces, as in { uniform = [0.4, 0.7] }.",
    ),
    (r"^stages\s*=", 'Write the stages as ["juvenile", "adult"], each in quotes.'),
    (r'^("[^"]*"|\w+)\s*(:|<-)', "Write = after the name."),
    (r'^[^"=]*->', "Put transitions and formulas in quotes."),
    (r"^\w+( +\w+)+\s*=", "A name has no spaces: join its words with _."),
    (r"^\w*[^\x00-\x7f]\w*\s*=", "Put a name with accents or Greek letters in quotes."),
    (r"\{[^}]*$", "What is in braces must end with } on the same line."),
    (r"=\s*(True|TRUE|False|FALSE)$", "Write true or false in small letters."),
    (r'^[^=]*=[^"{\[]*[a-zA-Z*/]', "Put text and formulas in quotes."),
)


def templates() -> dict[str, Path]:
    """The built-in files, by name."""
    return {path.stem: path for path in sorted(_TEMPLATES.glob("*.toml"))}


def read_toml(source: str | os.PathLike[str]) -> tuple[dict[str, Any], str, str]:
    """The document, text and label of a built-in name or a path."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"expected a built-in name or the path of a TOML file, not {source!r:.60}."
        )
    label, built_in = os.fspath(source), templates()
    path = Path(label).expanduser()
    if not path.is_file():
        name = label.replace("-", "_")
        if name not in built_in:
            raise _not_found(label, path)
        path = built_in[name]
    if path.stat().st_size > LARGEST_FILE:
        raise InputError(f"{label} is larger than {LARGEST_FILE:,} bytes, the limit for a model.")
    content = read_bytes(path)
    if content.startswith(_DOCUMENT_MARKS):
        raise InputError(
            f"{label} was saved by a word processor or spreadsheet. Save it as plain text "
            "(in TextEdit, choose Format > Make Plain Text)."
        )
    text = decode(content, label)[0]
    _check_lengths(text, label)
    try:
        return tomllib.loads(text), text, label
    except (ValueError, RecursionError) as error:
        if "=" not in text or path.suffix.lower() in (".csv", ".tsv"):
            raise InputError(
                f"{label} is not a TOML file, which has NAME = VALUE lines. `jaxdemog init` gives "
                "models to start from, and `jaxdemog analyze` reads a matrix."
            ) from None
        raise InputError(f"{label} is not valid TOML: {error}.{_hint(text, str(error))}") from None


def _check_lengths(text: str, label: str) -> None:
    code = _TEXT_OR_COMMENT.sub(lambda found: "_" + "\n" * found[0].count("\n"), text)
    for pattern, fault in _TOO_LONG.items():
        if found := re.search(pattern, code):
            line = code.count("\n", 0, found.start()) + 1
            raise InputError(f"{label}, line {line}: {fault}.")


def _not_found(label: str, path: Path) -> InputError:
    # Windows hides extensions, and Notepad adds one of its own.
    longer = [label + end for end in (".toml", ".txt", ".toml.txt") if os.path.isfile(label + end)]
    nearby = [*templates(), *(str(other) for other in path.parent.glob("*.toml"))]
    advice = f"Did you mean {longer[0]!r}?" if longer else suggest(label, nearby)
    return InputError(f"no file or built-in model is named {label!r}. {advice}")


def holds_a_model(path: str) -> bool:
    """Whether a file reads like a model, whatever its name ends in."""
    if not os.path.isfile(path) or os.path.getsize(path) > LARGEST_FILE:
        return False
    try:
        return bool(_MODEL_LINE.search(read_text(path)))
    except InputError:
        return False


def _hint(text: str, error: str) -> str:
    """The offending line, and its likely fault."""
    found = re.search(r"at line (\d+)", error)
    if not found:
        return " Is a bracket or a quote left open?"
    line = text.split("\n")[int(found[1]) - 1].strip()[:500]
    code = re.sub(r'\s*#[^"]*$', "", line)
    hints = [hint for words, hint in _BY_ERROR if words in error]
    hints += [hint for pattern, hint in _BY_LINE if re.search(pattern, code)]
    return f" The line is: {line:.120}{' <- ' + hints[0] if hints else ''}"
