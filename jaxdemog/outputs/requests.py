"""From the outputs that a user asks for, as names, formulas and functions, to terms and columns."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.core.errors import InputError, at, one_of, suggest
from jaxdemog.core.traces import Trace
from jaxdemog.matrix.elimination import Arc
from jaxdemog.models.expressions import LONGEST_EXPRESSION, Expression
from jaxdemog.models.inputs import Inputs, PlainFunction
from jaxdemog.models.model import Model
from jaxdemog.models.scope import Values
from jaxdemog.outputs import table
from jaxdemog.outputs.terms import (
    GROWTH_RATE,
    Applied,
    AtSolution,
    Parameter,
    Pick,
    Quantity,
    Searched,
    Slopes,
    Term,
)

OutputsLike = str | Callable[..., Any] | Sequence[Any] | Mapping[str, Any]

SEARCHES = ("solve", "maximize", "minimize")
SLOPES = ("elasticity", "sensitivity")
BUILT_IN = (*(name for name, entry in table.TABLE.items() if entry.unit is not None), *SLOPES)
# These always mean the built-in output. Any other gives way to a user's name, so that adding an
# output breaks no one's model.
_RESERVED = frozenset(
    """elasticity generation_time generation_time_cohort generation_time_parent_age growth_rate
    life_expectancy matrix_elasticity matrix_sensitivity net_reproductive_rate reproductive_value
    sensitivity stable_stage""".split()  # noqa: SIM905
)
_DEEPEST_SLOPES = 3
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")


class Requested(NamedTuple):
    """A term, and the labels of its columns unless it is one number."""

    term: Term
    labels: tuple[str, ...] | None = None
    shape: tuple[int, ...] = ()
    family: str = ""  # the built-in output that it is, or is a column of

    def columns(self, name: str) -> list[str]:
        return [name] if self.labels is None else [f"{name}.{label}" for label in self.labels]


class Resolver:
    """Finds what names mean for one model.

    `slopes_of` are the parameters that a bare ``elasticity`` covers, and `arcs` gives the
    transitions. `synonyms` are names that a verb has always used for another output.
    """

    def __init__(
        self,
        model: Inputs,
        slopes_of: Sequence[str],
        arcs: Callable[[], Sequence[Arc]],
        synonyms: Mapping[str, str],
    ) -> None:
        self._model, self._slopes_of, self._arcs = model, tuple(slopes_of), arcs
        self._synonyms = synonyms
        self._built_in = BUILT_IN if isinstance(model, Model) else ()
        self._own: dict[str, Requested] = {}
        self._results = self._of_plain(model) if isinstance(model, PlainFunction) else {}
        self._own |= self._results
        self._waiting = dict(model.outputs)  # each is worked out when it is first named

    def resolve(self, outputs: OutputsLike | None) -> dict[str, Requested]:
        """By name, in order. None stands for all that a plain function returns."""
        if outputs is None:
            return self._results or {"growth_rate": self._text("growth_rate")}
        sources: dict[str, Any] = {}
        for name, source in _named(outputs):
            if sources.setdefault(name, source) != source:
                raise InputError(f"two outputs are named {name!r}.")
            if name in _RESERVED and self._built_in and source != name:
                raise InputError(f"{name!r} is the name of a built-in output. Choose another.")
        if not sources:
            raise InputError("outputs is empty. Ask for growth_rate, for instance.")
        found: dict[str, dict[str, Requested]] = {}
        # Unnamed text comes last, so that it can use all that has a name.
        for name in sorted(sources, key=lambda key: sources[key] == key):
            found[name] = self._define(name, source := sources[name])
            if source == name and f"{name}.best" in self._own:
                found[name][f"{name}.best"] = self._own[f"{name}.best"]
            if source != name:
                self._own |= found[name]
        requests: dict[str, Requested] = {}
        for name, request in (pair for key in sources for pair in found[key].items()):
            if requests.setdefault(name, request) != request:
                raise InputError(f"two outputs are named {name!r}.")
        whole = {c for name, r in requests.items() if r.labels for c in r.columns(name)}
        return {n: r for n, r in requests.items() if not (n in whole and sources.get(n) == n)}

    def _define(self, name: str, source: Any) -> dict[str, Requested]:
        if isinstance(source, str):
            return {name: self._text(source.strip())}
        if isinstance(source, Requested):
            return {name: source}
        if isinstance(source, Mapping):
            with at(f"output {name!r}"):
                return self._solved(name, source)
        if not callable(source):
            raise InputError(f"output {name!r} must be a name, a formula in quotes or a function.")
        return self._function(name, source)

    def _single(self, text: Any) -> Term:
        if isinstance(text, bool) or not isinstance(text, str | int | float):
            raise InputError(f"expected a number or a formula, not {text!r:.60}.")
        if (found := self._text(str(text).strip())).labels is not None:
            raise InputError(f"name one column, as in {found.columns(str(text))[0]}.")
        return found.term

    def _solved(self, name: str, spec: Mapping[str, Any]) -> dict[str, Requested]:
        kinds = [
            key for key in spec if one_of("key", key, (*SEARCHES, "for", "within")) in SEARCHES
        ]
        ends = spec.get("within")
        if (
            len(kinds) != 1
            or "for" not in spec
            or not isinstance(ends, list | tuple)
            or len(ends) != 2
        ):
            raise InputError(
                'write { solve = "growth_rate = 1", for = "fishing", within = [0, 1] }, or the '
                "same with maximize or minimize."
            )
        if all(isinstance(end, int | float) for end in ends) and not ends[0] < ends[1]:
            raise InputError("within goes from the lower value to the higher.")
        parameter = one_of("parameter", spec["for"], self._model.parameters)
        within = self._single(ends[0]), self._single(ends[1])
        place = Searched(self._single(searched(spec)), parameter, within, kinds[0] != "solve")
        if kinds[0] == "solve":
            return {name: Requested(place)}
        best = AtSolution(self._single(spec[kinds[0]]), place)
        return {name: Requested(place), f"{name}.best": Requested(best)}

    def _of_the_model(self, name: str) -> None:
        """Work out one of the model's own outputs, if `name` is such."""
        if name in self._waiting:
            if (source := self._waiting[name]) is None:
                raise InputError(f"the output {name} depends on itself.")
            if name in _RESERVED or name in self._model.parameters:
                raise InputError(f"[outputs] {name}: a parameter or built-in output has that name.")
            self._waiting[name] = None
            self._own = self._define(name, source) | self._own
            del self._waiting[name]

    def _lookup(self, name: str) -> Requested | None:
        self._of_the_model(name.partition(".")[0])
        is_built_in, model = name in self._built_in, self._model
        if (
            isinstance(model, Model)
            and name in model.formulas.derived
            and name not in {*_RESERVED, *self._own}
        ):
            return self._traced(
                name, self._traced, {}, lambda p, _: model.on_average(p, lambda s: s[name])
            )[""]
        if name in self._model.parameters:
            if is_built_in and name in _RESERVED:
                raise InputError(f"{name!r} is both an output and a parameter. Rename the latter.")
            return Requested(Parameter(name))
        if name in self._own or not is_built_in:
            return self._own.get(name)
        if name in SLOPES:
            return self._slopes(name, GROWTH_RATE)._replace(family=name)
        return self._quantity(self._synonyms.get(name, name))

    def _slopes(self, kind: str, of: Term) -> Requested:
        names = self._slopes_of
        return Requested(Slopes(of, names, kind == "elasticity"), names, (len(names),))

    def _quantity(self, name: str) -> Requested:
        stages = self._model.stages
        if table.rests_on(name) & {"U", "F"} and not self._model.is_split:
            raise InputError(
                f"{name} needs survival and reproduction apart. "
                "Have the life cycle return (U, F) instead of A."
            )
        if name in table.MATRICES:
            return Requested(Quantity(name), shape=(len(stages),) * 2)
        axis, arcs = table.TABLE[name].axis, None
        labels = stages if axis == table.STAGE else tuple(axis) or None
        if axis == table.COUNT:
            assert isinstance(self._model, Model)
            labels = (*stages, *(f"{t} of all" if t in stages else t for t in self._model.totals))
        if axis == table.TRANSITION:
            arcs = tuple(self._arcs())
            labels = tuple(f"{stages[j]} -> {stages[i]}" for i, j in arcs)
        return Requested(
            Quantity(name, arcs), labels, () if labels is None else (len(labels),), name
        )

    def _text(self, text: str, depth: int = 0) -> Requested:
        """An output's name, one of its columns, or a formula of those and of parameters."""
        if len(text) > LONGEST_EXPRESSION:
            Expression(text, ())  # which refuses it
        if whole := self._lookup(text):
            return whole
        if text.isidentifier():
            raise InputError(f"no output is named {text!r}. {suggest(text, self._names())}")
        with at(f"output {text!r:.80}"):
            plain, used, position = "", dict[str, Requested](), 0
            while match := _NAME.search(text, position):
                request, end = self._reference(text, match, depth)
                if request and (match.start(), end) == (0, len(text)):
                    return request
                name = text[match.start() : end]
                if request and request.labels is not None:
                    example = request.columns(name)[:1] or [name]
                    raise InputError(f"a formula takes one column of {name}, as in {example[0]}.")
                if request and not isinstance(request.term, Parameter):
                    name = name if name.isidentifier() else f"column__{len(used)}"
                    used[name] = request
                plain, position = plain + text[position : match.start()] + name, end
            known = [*self._model.parameters, *used, *self._names()]
            formula = Expression(plain + text[position:], known)
            needs = {name: used[name] for name in sorted(formula.names & used.keys())}
            return self._traced("the formula", formula, needs, lambda p, x: formula(p | x))[""]

    def _names(self) -> list[str]:
        return [*self._built_in, *self._own, *self._waiting]

    def _reference(
        self, text: str, name: re.Match[str], depth: int
    ) -> tuple[Requested | None, int]:
        """What the text that begins with `name` refers to, if anything, and where that ends."""
        end, rest = name.end(), text[name.end() :]
        self._of_the_model(name[0])
        if name[0] in SLOPES and rest.lstrip().startswith("("):
            levels = np.cumsum([(c == "(") - (c == ")") for c in rest])
            closing = [i for i, c in enumerate(rest) if c == ")" and levels[i] == 0]
            if not closing or depth >= _DEEPEST_SLOPES:
                raise InputError(f"write {name[0]}(OUTPUT), at most {_DEEPEST_SLOPES} deep.")
            inner = rest[rest.index("(") + 1 : closing[0]].strip()
            of = self._text(inner, depth + 1)
            if of.labels is not None:
                raise InputError(f"name one column, as in {name[0]}({of.columns(inner)[0]}).")
            found, end = self._slopes(name[0], of.term), end + closing[0] + 1
        elif re.match(r"\s*(\(|=(?!=))", rest):  # a function, or the name of its argument
            return None, end
        elif key := _longest(
            [key for key in self._own if key.startswith(name[0] + ".")], text, name.start()
        ):
            found, end = self._own[key], name.start() + len(key)
        elif looked_up := self._lookup(name[0]):
            found = looked_up
        elif rest.startswith("."):
            raise InputError(f"no output is named {name[0]!r}. {suggest(name[0], self._names())}")
        else:
            return None, end
        if not text.startswith(".", end):
            return found, end
        if found.labels is None:
            raise InputError(f"{text[name.start() : end]} is one number, so it has no columns.")
        term = found.term
        labels = list(self._model.parameters if isinstance(term, Slopes) else found.labels)
        if not (label := _longest(labels, text, end + 1)):
            given = text[end + 1 :]
            raise InputError(f"it has no column named {given!r}. {suggest(given, labels)}")
        if isinstance(term, Slopes):
            term, labels = Slopes(term.of, (label,), term.relative), [label]
        return Requested(Pick(term, labels.index(label)), family=found.family), end + 1 + len(label)

    def _function(self, name: str, function: Callable[..., Any]) -> dict[str, Requested]:
        """A dict that it returns gives outputs by key, or as `name`.key if it was named."""
        parameters, matrices = self._model.parameters, table.MATRICES if self._built_in else ()
        available = ["p", *matrices, *self._names(), *parameters]
        usual = {"p", *matrices, *parameters, *_RESERVED} - {
            "matrix_elasticity",
            "matrix_sensitivity",
        }
        taken, needs = [], {}
        for key, argument in inspect.signature(function).parameters.items():
            if argument.default is not argument.empty and not (key in usual and key in available):
                continue
            by_name = argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
            if key not in available or not by_name:
                raise InputError(
                    f"output {name!r} takes {key!r}, but a function's arguments are filled "
                    f"by name. {suggest(key, available)}"
                )
            taken.append(key)
            with at(f"output {name!r}"):
                is_matrix = key in matrices and key not in parameters
                request = self._quantity(key) if is_matrix else self._lookup(key)
            if request and key not in parameters:
                needs[key] = request

        def call(p: Values, given: dict[str, Any]) -> Any:
            for key, request in needs.items():
                if isinstance(request.term, Slopes):
                    given[key] = Values(zip(request.term.names, given[key], strict=True))
            known = {"p": p, **p, **given}
            return function(**{key: known[key] for key in taken})

        results = self._traced(f"output {name!r}", function, needs, call)
        prefix = "" if name == getattr(function, "__name__", None) else f"{name}."
        return {prefix + key if key else name: request for key, request in results.items()}

    def _of_plain(self, model: PlainFunction) -> dict[str, Requested]:
        results = self._traced("the function", model.function, {}, lambda p, _: model(p))
        return {key or "output": request for key, request in results.items()}

    def _traced(
        self, what: str, source: object, needs: Mapping[str, Requested], call: Callable[..., Any]
    ) -> dict[str, Requested]:
        """The results of ``call(parameters, needs)`` by key, which is "" unless they are a dict."""
        keys: list[str] = []

        def of_arrays(values: list[Array], given: list[Array]) -> list[Array]:
            p = Values(zip(self._model.parameters, values, strict=True))
            found = call(p, dict(zip(needs, given, strict=True)))
            named = found if isinstance(found, Mapping) and found else {"": found}
            keys[:] = map(str, named)
            return [_as_numbers(what, value) for value in named.values()]

        def abstract(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

        scalars = [abstract(())] * len(self._model.parameters)
        trace = Trace(what, source, of_arrays, scalars, [abstract(r.shape) for r in needs.values()])
        term, results = Applied(trace, tuple(r.term for r in needs.values())), {}
        for i, (key, result) in enumerate(zip(keys, trace.jaxpr.out_avals, strict=True)):
            places = np.ndindex(*result.shape)
            labels = tuple("_".join(str(k + 1) for k in place) for place in places)
            results[key] = Requested(Pick(term, i), labels if result.shape else None, result.shape)
        return results


def searched(spec: Mapping[str, Any]) -> str:
    """The formula that a search brings to 0, or to its greatest."""
    if "solve" not in spec:
        return str(spec["maximize"]) if "maximize" in spec else f"-({spec['minimize']})"
    sides = re.split(r"(?<![<>=!])==?(?![^()]*\))", str(spec["solve"]))
    if len(sides) != 2:
        raise InputError('solve takes one equation, such as "growth_rate = 1".')
    return "({}) - ({})".format(*sides)


def _longest(names: Sequence[str], text: str, start: int) -> str:
    """The longest of `names` that stands at `start` in `text`, and ends where a word does."""
    found = [name for name in names if text.startswith(name, start)]
    return max(
        (n for n in found if not re.match(r"\w", text[start + len(n) :])), key=len, default=""
    )


def _named(outputs: OutputsLike) -> list[tuple[str, Any]]:
    if isinstance(outputs, Mapping):
        return [(str(name), source) for name, source in outputs.items()]
    if isinstance(outputs, str):
        return [(outputs.strip(), outputs.strip())]
    if callable(outputs):
        name = getattr(outputs, "__name__", "")
        if not name.isidentifier():
            raise InputError('give a function without a name one: outputs={"name": function}.')
        return [(name, outputs)]
    if isinstance(outputs, list | tuple):
        return [pair for item in outputs for pair in _named(item)]
    raise InputError(f"an output is a name, a formula or a function, not {outputs!r:.60}.")


def _as_numbers(what: str, value: Any) -> Array:
    """A function's result as floats, with true as 1."""
    if not isinstance(value, Array | np.ndarray | np.generic | int | float | list | tuple):
        raise InputError(f"{what} must give a number or an array, not a {type(value).__name__}.")
    array = jnp.asarray(value)
    if not array.size or jnp.iscomplexobj(array):
        raise InputError(f"{what} must give one or more real numbers.")
    return array.astype(float)
