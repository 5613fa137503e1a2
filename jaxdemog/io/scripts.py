"""The matrices that an R, MATLAB or Python script writes out, found without running it."""

import dataclasses
import itertools
import math
import re
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError, warn
from jaxdemog.io import delimited
from jaxdemog.io.matrix_shape import Block
from jaxdemog.io.options import ReadOptions
from jaxdemog.io.script_tokens import (
    MATLAB,
    R,
    Token,
    language_of,
    names_in,
    spelled,
    split,
    statements,
)
from jaxdemog.io.script_values import NotWrittenOut, ScriptNames, labels_of, with_names
from jaxdemog.io.variables import Numbers, matrices_among, members

_SCRIPT = re.compile(
    r"(?m)(?:<-|=)[ \t]*(?:\[|[\w.:]+\((?:\[|[^()\n]*$))"  # brackets, or a call left open
    r"|<-[ \t]*[\w.:]+\(|\b(?:matrix|array|[rc]bind|structure|data\.frame|list|zeros|DataFrame)"
    r"\(\s*(?:[\w.]+\s*=\s*)?(?:c\(|\[|\(|[\w.]+\s*,|[\"'][\d.])"
    r'|\A\s*\{\s*"'
)
_BARE_BRACKETS = re.compile(r"(?m)^[ \t]*\[[\s\[]*+(?:[-+.\d\]]|NaN\b|NA\b)")
_PROMPTED = re.compile(r"(?m)^(?:(?:>{1,3}|\+|\.\.\.) (.*)|.*)")
_WRITES_A_MATRIX = re.compile(
    r"(matrix|bind|array|structure)\((\w+= ?)?c\(|\bmatrix\((?!NA)[a-zA-Z][\w.]*,"
    r"|structure\(list\(|\[\[[^\]]*+\],?\[|\[\s*+[^][;\n ,]++[ ,]++[^][;\n]++[;\n]"
)
_ASSIGNS = ("<-", "=", "+=", "-=", "*=", "/=")
_CONTROL = {"for", "while", "repeat", "if", "else", "elif", "elseif", "switch", "try", "def"}
_CONTROL |= {"function", "parfor"}
_REMEDY = "Scripts are never run: write out the matrix's numbers, or have the script save a CSV."


def is_script(text: str) -> bool:
    """Whether `text` is code or matrices in brackets, and not a table."""
    code = re.sub(r"(?m)^[ \t]*#.*|%.*", "", delimited.unfenced(text))
    bare = _BARE_BRACKETS.search(code)
    # A class such as [0,5) may name a table's row, but then more follows it.
    closed = code.rstrip("; '\n").endswith("]")
    labelled = re.match(r"\s*\[[^][\n]*[])][,;\t ]+[\d.]", code)
    return bool(
        _SCRIPT.search(code)
        or (bare and (closed or not (code[: bare.start()].strip() or labelled)))
    )


def matrices_in_script(text: str, name: str, options: ReadOptions) -> list[Block]:
    """Every square matrix that the script writes out, under the name of its variable."""
    text = re.sub(r"(?m)^```.*", "", text).translate({0x2212: "-", 0x2013: "-"})
    if re.search(r"(?m)^>{1,3} [^\d\s]", text):  # copied from a console, with what it printed
        text = _PROMPTED.sub(lambda line: line[1] or "", text)
    language = language_of(text)
    if options.decimal == "," and language == MATLAB and not re.search(r"\.\d", text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    script = _Script(ScriptNames(language, name, options.missing))
    try:
        for statement in statements(text, language, name):
            script.follow(statement)
    except (NotWrittenOut, RecursionError):
        raise InputError(f"{script.place}: this list is too large, or too deeply nested.") from None
    found = script.in_order()
    if language == MATLAB and not script.computes:
        found = _unflattened(found, name)
    try:
        blocks = matrices_among(found, name)
    except InputError as error:
        fault = [*script.faults, *script.unfilled, str(error)][0]
        raise InputError(
            f"{fault} {_REMEDY}" if script.computes or script.faults else fault
        ) from None
    doubts = [f"{fault} It was left out." for fault in script.faults] + script.doubts
    notes = [f"{name} was read as {language} code, and not run."] if script.computes else []
    return [
        block._replace(notes=[*notes, *block.notes], doubts=[*block.doubts, *doubts])
        for block in blocks
    ]


def _unflattened(found: list[tuple[str, Any]], name: str) -> list[tuple[str, Any]]:
    """Rows such as [0 2 0.5 0.25] as matrices, unless they look like another's start vector."""
    arrays = [x.values for _, x in found if isinstance(x, Numbers) and x.values.ndim]
    whole = {len(x) for x in arrays if x.shape == (len(x), len(x))}
    flat = {math.isqrt(x.size) for x in arrays if x.ndim == 1 and math.sqrt(x.size).is_integer()}
    lengths = {size**2 for size in whole or flat} - ((whole | flat) - {1})
    result = []
    for label, x in found:
        if isinstance(x, Numbers) and x.values.ndim == 1 and x.values.size in lengths:
            size = math.isqrt(x.values.size)
            note = f"{label or name} is one row, which was read as {size} rows of {size} in turn."
            x = Numbers(x.values.reshape(size, size), notes=(note,) if size > 1 else ())
            if whole and size > 1:
                warn(note)
        result.append((label, x))
    return result


def _has_matrix(value: Any, *, blank: bool = False) -> bool:
    arrays = (x for _, x in members("", value) if isinstance(x, Numbers))
    return any(x.is_square and (blank or not x.is_blank) for x in arrays)


@dataclasses.dataclass
class _Script:
    """What is known after each statement. A variable that code may have changed is forgotten."""

    scope: ScriptNames
    order: list[tuple[str, Any]] = dataclasses.field(default_factory=list)  # as first assigned
    latest: dict[str, int] = dataclasses.field(default_factory=dict)  # each variable's place in it
    faults: list[str] = dataclasses.field(default_factory=list)  # of matrices that are lost
    unfilled: list[str] = dataclasses.field(default_factory=list)  # of zeros that code fills in
    doubts: list[str] = dataclasses.field(default_factory=list)
    computes: bool = False
    branched: bool = False  # After a loop or a condition, a line may run any number of times.
    line: int = 0

    @property
    def place(self) -> str:
        return f"{self.scope.name}, line {self.line}"

    def in_order(self) -> list[tuple[str, Any]]:
        """Each variable's last value, with matrices that have no name or have lost it."""
        now = {index: (name, self.scope.variables[name]) for name, index in self.latest.items()}
        return [now.get(index, then) for index, then in enumerate(self.order)]

    def _bind(self, name: str, value: Any) -> None:
        if name not in self.latest:
            self.latest[name] = len(self.order)
            self.order.append((name, value))
        self.scope.variables[name] = value

    def follow(self, tokens: list[Token]) -> None:
        """Take one statement into account."""
        self.line, words = tokens[0].line, [token.text for token in tokens]
        if _CONTROL.intersection(words):
            self.branched = self.computes = True
            for word, after in itertools.pairwise(tokens):
                if word.text in ("for", "parfor"):
                    self._forget(*names_in([after])[:1])
            if {"function", "def"}.intersection(words):  # Its arguments hide variables.
                hidden = (name for token in tokens for name in names_in(token.inner))
                self._forget(*(n for n in hidden if not _has_matrix(self.scope.variables.get(n))))
        if words[0] == "fill_diagonal":
            self._forget(*names_in(tokens)[1:2])
        *targets, source = split(tokens, ["->"])[::-1] if "->" in words else split(tokens, _ASSIGNS)
        if any(word in _ASSIGNS[2:] for word in words):  # as in A *= 0.9
            self.computes = True
            self._forget(*(t.text for t in targets[0] if t.kind == "name"))
            return
        if len(targets) == 1 and "," in (token.text for token in source):  # a, b = 1, 2
            names, values = split(targets[0], ","), [*map(self.scope.value, split(source, ","))]
            if len(names) != len(values):
                values = [NotWrittenOut("its names and values differ in number")] * len(names)
            for target, value in zip(names, values, strict=True):
                self._assign(target, value, source)
            return
        written = _WRITES_A_MATRIX.search(spelled(source))
        if not (targets or written) and self.scope.variables.keys() & names_in(source):
            return
        value = self.scope.value(source)
        for label, member in members(spelled(targets[0]) if targets else "", value):
            if isinstance(member, NotWrittenOut) and written:
                self.faults.append(f"{self.place}: {label or 'a matrix'} cannot be read: {member}.")
        self.computes |= bool(targets) and isinstance(value, NotWrittenOut)
        if not targets and not isinstance(value, NotWrittenOut):
            self.order.append(("", value))
        for target in reversed(targets):
            self._assign(target, value, source)

    def _assign(self, target: list[Token], value: Any, source: list[Token]) -> None:
        if not target:
            return
        head = target[0].text
        root, old = head.partition("$")[0], self.scope.variables.get(head.partition("$")[0])
        annotated = [token.text for token in target[1:2]] == [":"] and head not in _CONTROL
        key = re.sub(r"""^\[+["'](.*)["']\]+$""", r"$\1", spelled(target).removeprefix(root))
        new_member = isinstance(old, dict) and key.startswith("$") and key not in old
        if target[0].kind == "name" and (annotated or not key):
            self._rebind(root, old, value, root in names_in(source))
        elif head in ("rownames", "colnames", "row.names", "dimnames") and len(target) == 2:
            self._name(head, spelled(target[1].inner), value)
        elif (new_member and len(target) == 1) or (
            _has_matrix(value)
            and not (self.branched or (isinstance(old, Numbers) and old.is_square))
        ):
            self._bind(
                root, self.scope.counted((old if isinstance(old, dict) else {}) | {key: value})
            )
        elif not self._set_entries(target, value):
            changed = [token.text.partition("$")[0] for token in target if token.kind == "name"]
            for word, group in itertools.pairwise(target):
                # R changes A by diag(A) <- x, and MATLAB two variables by [V, D] = eig(A).
                if self.scope.language == R and group.text == "(" and word.text not in _CONTROL:
                    changed += names_in(group.inner)[:1]
            self._forget(*changed, *names_in(target[0].inner))
            if _has_matrix(value) and _WRITES_A_MATRIX.search(spelled(source)):
                self.faults.append(f"{self.place}: code decides where this matrix goes.")

    def _rebind(self, name: str, old: Any, value: Any, from_itself: bool) -> None:
        unsure = self.branched or isinstance(value, NotWrittenOut)
        if _has_matrix(old) and not from_itself:
            self.order[self.latest.pop(name)] = (f"{name} (before line {self.line})", old)
            if not _has_matrix(value):
                self.doubts.append(f"{self.place} replaces {name}. Its earlier value is used.")
            self._bind(name, value)
        elif old is not None and unsure and (from_itself or not _has_matrix(value)):
            self._forget(name)
        else:
            self._bind(name, value)

    def _name(self, function: str, variable: str, value: Any) -> None:
        old = self.scope.variables.get(variable)
        if isinstance(old, Numbers) and old.is_square:
            names = labels_of(value, len(old.values))
            margins = {"rows": old.rows, "columns": old.columns}
            margins["columns" if function == "colnames" else "rows"] = names
            self._bind(variable, with_names(old, value if function == "dimnames" else margins))

    def _set_entries(self, target: list[Token], value: Any) -> bool:
        """Follow ``A[1, 3] <- 0.9`` and its like. Returns whether that could be done."""
        variable = target[0].text
        old = self.scope.variables.get(variable)
        if self.branched or not (isinstance(old, Numbers) and isinstance(value, Numbers)):
            return False
        if any(token.text not in ("(", "[") for token in target[1:]):
            return False
        try:
            self.scope.spend(old.values.size)
            index = sum((self.scope.position(group, old.values) for group in target[1:]), ())
            values = old.values.copy()
            values[index] = value.values.squeeze()
        except InputError:
            raise
        except (NotWrittenOut, ValueError, IndexError):
            return False
        copied = sum(x is old for x in self.scope.variables.values()) > 1
        if old.is_square and np.nan_to_num(old.values[index]).any() and not copied:
            self.doubts.append(f"{self.place} changes {variable}, and the new value is used.")
        self._bind(variable, dataclasses.replace(old, values=values))
        return True

    def _forget(self, *names: str) -> None:
        for name in names:
            old = self.scope.variables.get(name)
            if _has_matrix(old, blank=True):
                fault = f"{self.place}: code changes the matrix {name} here."
                (self.faults if _has_matrix(old) else self.unfilled).append(fault)
            if old is not None:
                self.scope.variables[name] = NotWrittenOut(f"code changes {name}")
