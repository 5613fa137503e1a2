"""Splitting an R, MATLAB or Python script into statements, with brackets nested."""

import itertools
import re
from collections.abc import Container, Sequence
from typing import NamedTuple

from jaxdemog.core.errors import InputError

R, MATLAB, PYTHON = "R", "MATLAB", "Python"
MOST_TOKENS = 1_000_000

_DEEPEST = 50
_NUMBER = r"(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+"
# Brackets that hold only numbers are one token, so that a large matrix is read quickly.
_PLAIN = rf"(?<![\w\])])\[(?:[\s,;]*+(?:[-+]?{_NUMBER}|NaN|NA)(?=[\s,;\]]))++[\s,;]*+\]"
_OWN_PATTERNS = {  # what is passed over, plain brackets, and names
    R: (r"#.*|\w+::", "(?!)", r"[\w.][\w.$]*"),
    MATLAB: (r"(?s:%\{\s*\n.*?(?:%\}|\Z))|[%#].*|\.\.\..*\n", _PLAIN, r"\w+(?:\.\w+)*"),
    PYTHON: (
        r"""#.*|\\\n|(?s:"{3}.*?"{3}|'{3}.*?'{3})|(?:j?np|numpy|pd|sp|sympy)\.""",
        _PLAIN,
        r"\.?\w+",
    ),
}
_TOKEN = {
    language: re.compile(
        rf"(?P<space>[^\S\n]+|{skipped})|(?P<plain>{plain})|(?P<number>{_NUMBER})L?"
        rf"""|(?P<name>{name})|(?P<text>"[^"\n]*"|(?<![\w\]).'])'[^'\n]*')"""
        r"|(?P<mark><<?-|->|[-+*/<>=!~]=|\*\*|\.[*/^']|%[^%\s]*%|.|\n)"
    )
    for language, (skipped, plain, name) in _OWN_PATTERNS.items()
}
_SAME_AS = {"**": "^", ".*": "*", "./": "/", ".^": "^", ".'": "'", "<<-": "<-"}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_R_GOES_ON = ("<-", "=", "+", "-", "*", "/", "^")


class Token(NamedTuple):
    """A word or mark of a script. An opening bracket has what it encloses as `inner`."""

    kind: str
    text: str
    line: int
    spaced: bool
    inner: list["Token"]


def language_of(text: str) -> str:
    """Which language a script is in. Bare brackets, and JSON, count as MATLAB."""
    code = re.sub(r"(?m)#.*|(?:^|[;\s])%(?![^%\s]*%).*", "", text)
    if re.search(r"\b(j?np|numpy)\.\w|\bimport\s+\w|\barray\(\s*\[", code):
        return PYTHON
    return R if re.search(r"<-|\b(matrix|[rc]bind)\s*\(", code) or "(c(" in code else MATLAB


def statements(text: str, language: str, name: str) -> list[list[Token]]:
    """The tokens of each statement, without comments."""
    found: list[list[Token]] = [[]]
    opened: list[Token] = []
    line, spaced = 1, False
    matches = list(itertools.islice(_TOKEN[language].finditer(text), MOST_TOKENS + 1))
    for match in matches:
        kind = str(match.lastgroup)
        token = Token(kind, _SAME_AS.get(match[kind], match[kind]), line, spaced, [])
        line, spaced = line + match[0].count("\n"), kind == "space" or token.text == "\n"
        if len(matches) > MOST_TOKENS or len(opened) > _DEEPEST:
            raise InputError(
                f"{name} is past the limit for a script: {MOST_TOKENS:,} words, marks and "
                f"spaces, and brackets {_DEEPEST} deep. Save the matrix as CSV."
            )
        if kind == "space":
            continue
        if not opened and _ends(found[-1], token, language):
            found.append([])
            if kind == "mark" and token.text != "[":
                continue
        if opened and token.text == _CLOSING[opened[-1].text]:
            opened.pop()
        elif token.text != "\n" or (opened and opened[-1].text == "[" and language == MATLAB):
            (opened[-1].inner if opened else found[-1]).append(token)
            if token.text in _CLOSING:
                opened.append(token)
    if opened:
        raise InputError(
            f"{name}, line {opened[-1].line}: a bracket {opened[-1].text} opens here and is "
            "never closed."
        )
    return [statement for statement in found if statement]


def _ends(statement: list[Token], token: Token, language: str) -> bool:
    last = statement[-1].text if statement else ""
    if language == R:
        return token.text in (";", "{", "}") or (token.text == "\n" and last not in _R_GOES_ON)
    if language == MATLAB and last.startswith("[") and token.spaced:
        return token.kind == "name" or token.text[0] in "[;,\n"  # one matrix after another
    return token.text in (";", "\n") or (token.text == "," and language == MATLAB)


def split(tokens: Sequence[Token], marks: Container[str]) -> list[list[Token]]:
    """The runs of tokens between any of `marks`. Some may be empty."""
    runs: list[list[Token]] = [[]]
    for token in tokens:
        if token.text in marks:
            runs.append([])
        else:
            runs[-1].append(token)
    return runs


def spelled(tokens: Sequence[Token]) -> str:
    """The tokens as text again, with spaces only before names and numbers."""
    return "".join(
        " " * (token.spaced and token.kind in ("name", "number") and index > 0)
        + f"{token.text}{spelled(token.inner)}{_CLOSING.get(token.text, '')}"
        for index, token in enumerate(tokens)
    )


def names_in(tokens: Sequence[Token]) -> list[str]:
    """Every name among the tokens, within brackets too."""
    return [n for t in tokens for n in ([t.text] if t.kind == "name" else names_in(t.inner))]
