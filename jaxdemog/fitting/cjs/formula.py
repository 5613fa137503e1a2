"""RMark's formulas, such as ``~sex * time + I(length^2)``. They are parsed, never evaluated."""

import dataclasses
import operator
import re

import numpy as np

from jaxdemog.core.errors import InputError

_LONGEST_FORMULA = 1000
_DEEPEST_BRACKETS = 20
_MOST_TERMS = 200
_COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(
    rf"""\s*(?:
      I\(\s*(?P<raised>{_NAME})\s*(?:\^|\*\*)\s*(?P<power>{_NUMBER})\s*\)
    | I\(\s*(?P<compared>{_NAME})\s*(?P<sign>{"|".join(_COMPARISONS)})\s*
        (?P<level>"[^"]*"|'[^']*'|{_NUMBER}|{_NAME})\s*\)
    | (?P<function>log|sqrt)\(\s*(?P<argument>{_NAME})\s*\)
    | (?P<name>{_NAME})
    | (?P<symbol>[-+*:()]|[01](?![\w.]))
    )""",
    re.VERBOSE,
)
_SYNTAX = (
    "A formula joins names with + * and :, and may hold -1, log(x), sqrt(x), I(x^2) and "
    "comparisons such as I(x >= 8)."
)
# How MARK's users write the two commonest models.
_SHORTHAND = {".": "1", "t": "time"}


@dataclasses.dataclass(frozen=True)
class Atom:
    """A variable, perhaps transformed or compared with a value."""

    name: str
    operation: str = ""
    operand: str = ""

    @property
    def is_comparison(self) -> bool:
        return self.operation in _COMPARISONS

    def __str__(self) -> str:
        if self.operand:
            return f"I({self.name}{self.operation}{self.operand})"
        return f"{self.operation}({self.name})" if self.operation else self.name

    def apply(self, values: np.ndarray) -> np.ndarray:
        """The atom's value for numeric `values`. What is missing or undefined is not finite."""
        if not self.operation:
            return values
        if self.operand and not re.fullmatch(_NUMBER, self.operand):
            raise InputError(f"{self}: {self.name} is a number, and {self.operand!r} is not.")
        if self.is_comparison:
            holds = _COMPARISONS[self.operation](values, float(self.operand))
            return np.where(np.isnan(values), np.nan, holds)
        with np.errstate(all="ignore"):
            if self.operation == "^":
                return values ** float(self.operand)
            return np.log(values) if self.operation == "log" else np.sqrt(values)


Term = tuple[Atom, ...]


@dataclasses.dataclass(frozen=True)
class Formula:
    """The terms of a linear predictor, main effects first as in R."""

    label: str  # as in a model's name: ".", "t" or "sex+time"
    terms: tuple[Term, ...]
    intercept: bool

    @property
    def atoms(self) -> list[Atom]:
        return list(dict.fromkeys(atom for term in self.terms for atom in term))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(atom.name for atom in self.atoms))


def parse_formula(text: str) -> Formula:
    """Parse a formula. The leading ``~`` may be left out.

    >>> [":".join(map(str, term)) for term in parse_formula("~sex * (time + I(x^2))").terms]
    ['sex', 'time', 'I(x^2)', 'sex:time', 'sex:I(x^2)']
    """
    if not isinstance(text, str) or len(text) > _LONGEST_FORMULA:
        raise InputError(
            f"a formula is a text such as '~time', of at most {_LONGEST_FORMULA:,} characters."
        )
    body = text.strip().removeprefix("~").strip()
    body = _SHORTHAND.get(body, body)
    parser = _Parser(text, body)
    terms = parser.sum(depth=0)
    if parser.tokens:
        raise parser.fault(f"did not expect '{parser.tokens[0]}'")
    if not (terms or parser.intercept):
        raise parser.fault("it has no terms")
    label = re.sub(r"\s+(?=[^`]*(?:`[^`]*`[^`]*)*$)", "", body)
    label = {long: short for short, long in _SHORTHAND.items()}.get(label, label)
    return Formula(label, tuple(sorted(terms, key=len)), parser.intercept)


class _Parser:
    """Recursive descent, with R's precedence: ``:`` binds tighter than ``*``, then ``+``."""

    def __init__(self, text: str, body: str) -> None:
        self.text = text
        self.intercept = True
        self.tokens: list[Atom | str] = []
        position = 0
        while position < len(body):
            match = _TOKEN.match(body, position)
            if match is None:
                raise self.fault(f"cannot read {body[position:].strip()!r}")
            self.tokens.append(_token(match))
            position = match.end()

    def fault(self, cause: str) -> InputError:
        return InputError(f"formula {self.text!r}: {cause}. {_SYNTAX}")

    def take(self, *symbols: str) -> str:
        """The next token if it is one of `symbols`, and otherwise nothing."""
        return str(self.tokens.pop(0)) if self.tokens and self.tokens[0] in symbols else ""

    def sum(self, depth: int) -> list[Term]:
        terms: list[Term] = []
        sign = self.take("+", "-") or "+"
        while sign:
            if depth == 0 and (constant := self.take("0", "1")):
                self.intercept = (constant == "1") == (sign == "+")
            elif sign == "+":
                terms = self.distinct(terms + self.product(depth))
            else:
                removed = [set(term) for term in self.product(depth)]
                terms = [term for term in terms if set(term) not in removed]
            sign = self.take("+", "-")
        return terms

    def product(self, depth: int) -> list[Term]:
        terms = self.interaction(depth)
        while self.take("*"):
            others = self.interaction(depth)
            terms = self.distinct(terms + others + self.cross(terms, others))
        return terms

    def interaction(self, depth: int) -> list[Term]:
        terms = self.operand(depth)
        while self.take(":"):
            terms = self.cross(terms, self.operand(depth))
        return terms

    def operand(self, depth: int) -> list[Term]:
        if not self.tokens:
            raise self.fault("it ends too soon")
        token = self.tokens.pop(0)
        if isinstance(token, Atom):
            if self.take("("):
                raise self.fault(f"cannot read what follows '{token}('")
            return [(token,)]
        if token != "(" or depth == _DEEPEST_BRACKETS:
            raise self.fault(f"did not expect '{token}'")
        terms = self.sum(depth + 1)
        if not self.take(")"):
            raise self.fault("a bracket is not closed")
        return terms

    def cross(self, left: list[Term], right: list[Term]) -> list[Term]:
        return self.distinct([tuple(dict.fromkeys(a + b)) for a in left for b in right])

    def distinct(self, terms: list[Term]) -> list[Term]:
        kept: dict[frozenset[Atom], Term] = {}
        for term in terms:
            kept.setdefault(frozenset(term), term)
        if len(kept) > _MOST_TERMS:
            raise self.fault(f"it has more than {_MOST_TERMS} terms")
        return list(kept.values())


def _token(match: re.Match[str]) -> Atom | str:
    if match["symbol"]:
        return match["symbol"]
    name = (match["raised"] or match["compared"] or match["argument"] or match["name"]).strip("`")
    if match["raised"]:
        return Atom(name, "^", match["power"])
    if match["compared"]:
        return Atom(name, match["sign"], match["level"].strip("\"'`") or "unknown")
    return Atom(name, match["function"] or "")
