"""Arithmetic in model files. It is parsed and walked against a whitelist, and never executed."""

import ast
import functools
import inspect
import itertools
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdemog import life_history
from jaxdemog.core.errors import InputError, suggest, warn

LONGEST_EXPRESSION = 4000
DEEPEST_EXPRESSION = 150

Evaluator = Callable[[Mapping[str, Any]], Array]


def _truth(holds: Array, *operands: Array) -> Array:
    """1 or 0, and NaN if an operand is: a missing value must not pass for "false"."""
    missing = functools.reduce(operator.or_, map(jnp.isnan, operands))
    return jnp.where(missing, jnp.nan, holds.astype(float))


def _where(condition: Array, then: Array, otherwise: Array) -> Array:
    return jnp.where(jnp.isnan(condition), jnp.nan, jnp.where(condition != 0, then, otherwise))


FUNCTIONS: dict[str, Callable[..., Array]] = {
    "exp": lambda x: jnp.exp(x),
    "log": lambda x: jnp.log(x),
    "sqrt": lambda x: jnp.sqrt(x),
    "abs": lambda x: jnp.abs(x),
    "min": lambda a, b, *more: functools.reduce(jnp.minimum, more, jnp.minimum(a, b)),
    "max": lambda a, b, *more: functools.reduce(jnp.maximum, more, jnp.maximum(a, b)),
    "where": _where,
    "floor": lambda x: jnp.floor(x),
    "mod": lambda x, divisor: jnp.mod(x, divisor),
    "expit": lambda x: jax.nn.sigmoid(x),
    "logit": lambda p: jnp.log(p) - jnp.log1p(-p),
    **life_history.FORMULAS,
}
_OTHER_SPELLINGS = {
    "ifelse": "where",
    "IF": "where",
    "ln": "log",
    "plogis": "expit",
    "qlogis": "logit",
    "pmin": "min",
    "pmax": "max",
}
_ARITHMETIC: dict[type, Callable[[Any, Any], Array]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Array]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
# Python reads 3*s^2 as (3*s)^2, and word processors have their own minus and times.
_REWRITES = str.maketrans(
    {"^": "**", "\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{MULTIPLICATION SIGN}": "*"}
)


class Expression:
    """A checked formula. `names` are those it uses; call it with their values."""

    def __init__(self, source: object, known: Collection[str]) -> None:
        if isinstance(source, bool) or not isinstance(source, str | int | float):
            raise InputError(f"expected a number or a formula in quotes, not {source!r:.60}.")
        text = str(source)
        if len(text) > LONGEST_EXPRESSION:
            raise InputError(
                f"the formula has {len(text):,} characters; the limit is "
                f"{LONGEST_EXPRESSION:,}. Name its parts under [derived]."
            )
        if not isinstance(source, str) and not -1e308 < source < 1e308:
            raise InputError(f"{text:.60} is not a finite number.")
        # The parser normalises names, so that the two Greek mu signs are one.
        self._known = {unicodedata.normalize("NFKC", name): name for name in known}
        self.names: set[str] = set()
        self._evaluate = self._compile(_parse(text), 0)

    def __call__(self, values: Mapping[str, Any]) -> Array:
        return self._evaluate(values)

    def _compile(self, node: ast.expr, depth: int) -> Evaluator:
        if depth > DEEPEST_EXPRESSION:
            raise _too_deep()

        def apply(function: Callable[..., Array], *nodes: ast.expr) -> Evaluator:
            parts = [self._compile(part, depth + 1) for part in nodes]
            return lambda values: function(*[part(values) for part in parts])

        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if not number < 1e308:
                    raise InputError("a number in the formula is too large.")
                return lambda _: jnp.asarray(float(number), float)
            case ast.Name(id=name):
                return self._name(name)
            case ast.BinOp(base, ast.Pow(), ast.Constant(value=int(power))) if power <= 16:
                return apply(lambda x: x ** int(power), base)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return apply(_ARITHMETIC[type(op)], left, right)
            case ast.UnaryOp(ast.USub(), operand):
                return apply(operator.neg, operand)
            case ast.UnaryOp(ast.UAdd(), operand):
                return apply(operator.pos, operand)
            case ast.UnaryOp(ast.Not(), operand):
                return apply(lambda x: _truth(x == 0, x), operand)
            case ast.Compare(left, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
                return apply(functools.partial(_compare, ops), left, *rest)
            case ast.BoolOp(op, operands):
                join = operator.and_ if isinstance(op, ast.And) else operator.or_
                return apply(
                    lambda *xs: _truth(functools.reduce(join, [x != 0 for x in xs]), *xs), *operands
                )
            case ast.Call(ast.Name(id=name)) if name in self._known and name not in FUNCTIONS:
                raise InputError(f"{name} is not a function. To multiply, write {name} * (...).")
            case ast.Call(ast.Name(id=name), arguments, keywords):
                if name in ("min", "max") and len(arguments) > 2:
                    _doubt_commas(name, arguments)
                function = _function(name, len(arguments), [str(k.arg) for k in keywords])
                return apply(function, *arguments, *[k.value for k in keywords])
        raise InputError(_refusal(node))

    def _name(self, written: str) -> Evaluator:
        if written not in self._known:
            advice = suggest(written, self._known.values())
            if written == "e":
                advice = "For e^x, write exp(x)."
            raise InputError(f"nothing is named {written!r}. {advice}")
        name = self._known[written]
        self.names.add(name)
        return lambda values: values[name]


def _parse(text: str) -> ast.expr:
    if "#" in text:
        raise InputError("a comment goes after the closing quote, not inside the formula.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(" ".join(text.translate(_REWRITES).split()), mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except (SyntaxError, ValueError) as error:
        if re.search(r"\d,0\d", text):  # the parser would speak of octal integers
            raise InputError(
                f"{text!r:.80}: write decimals with a point, and a thousand as 1000."
            ) from None
        cause = getattr(error, "msg", str(error)).split(".")[0]
        advice = "Write every * out, and == to compare."
        if text.lstrip().startswith("="):
            advice = "Leave out the = at its start."
        elif text.count("(") != text.count(")"):
            advice = "Its brackets do not pair up."
        raise InputError(f"{text!r:.80} is not a formula ({cause}). {advice}") from None


def _doubt_commas(name: str, arguments: list[ast.expr]) -> None:
    """A function of any number of arguments would take 0,5 as two of them without complaint."""
    for left, right in itertools.pairwise(arguments):
        both = f"{ast.unparse(left)},{ast.unparse(right)}"
        if left.end_col_offset == right.col_offset - 1 and re.search(r"(?<![\w.])\d+,\d", both):
            warn(f"in {name}(...), {both:.60} was read as two values. Write decimals with a point.")


def _too_deep() -> InputError:
    return InputError(
        f"the formula is more than {DEEPEST_EXPRESSION} operations deep. "
        "Name its parts under [derived]."
    )


def _compare(ops: list[ast.cmpop], *operands: Array) -> Array:
    holds = [_COMPARISONS[type(op)](*operands[i : i + 2]) for i, op in enumerate(ops)]
    return _truth(functools.reduce(operator.and_, holds), *operands)


def _function(name: str, positional: int, keywords: list[str]) -> Callable[..., Array]:
    """The function, taking its keyword arguments by position after the others."""
    if name not in FUNCTIONS:
        advice = suggest(_OTHER_SPELLINGS.get(name, name), FUNCTIONS)
        raise InputError(f"no function is named {name!r}. {advice}")
    function = FUNCTIONS[name]
    signature = inspect.signature(function)
    try:
        signature.bind(*range(positional), **dict.fromkeys(keywords))
        if len(set(keywords)) < len(keywords):
            raise TypeError("an argument is given twice")
    except TypeError as error:
        raise InputError(f"write {name}({', '.join(signature.parameters)}): {error}.") from None
    return lambda *xs: function(
        *xs[:positional], **dict(zip(keywords, xs[positional:], strict=True))
    )


def _refusal(node: ast.expr) -> str:
    match node:
        case ast.Tuple():
            hint = "Write decimals with a point, not a comma."
        case ast.BinOp(op=ast.Mod()):
            hint = "Write mod(x, divisor)."
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            hint = "Write `and` and `or`."
        case ast.IfExp():
            hint = "Write where(condition, then, otherwise)."
        case _:
            hint = "A formula has numbers, names, + - * / ^, comparisons and listed functions."
    return f"{ast.unparse(node)!r:.80} is not allowed. {hint}"
