"""Model files: from a TOML document to a `Model`."""

import functools
import graphlib
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdemog.core.errors import InputError, at, one_of, warn, whole_number
from jaxdemog.models.builders import CENSUSES, leslie
from jaxdemog.models.expressions import Expression
from jaxdemog.models.inputs import Inputs
from jaxdemog.models.model import Model
from jaxdemog.models.parameter_specs import parameter, shares, warn_if_misread
from jaxdemog.models.scope import Formulas
from jaxdemog.models.stages import MOST_STAGES, stage_names

FORMAT = 1
MOST_TRANSITIONS = 10_000

_TABLES: tuple[str, ...] = (
    "parameters",
    "shares",
    "correlations",
    "derived",
    "survival",
    "reproduction",
    "ages",
)
_IN_TIME = ("years", "totals", "population", "outputs", "scenarios")
_TABLES += _IN_TIME
_AGE_KEYS = (
    "count",
    "census",
    "survival",
    "fecundity",
    "maturity",
    "breeding_interval",
    "plus_group",
)

Arrow = tuple[int, int]  # to, from
Builder = Callable[[Mapping[str, Array]], tuple[Array, Array]]


def model_from(document: dict[str, Any], text: str, label: str) -> Model:
    """The model that a file describes, given what `read_toml` made of it."""
    model = _FileReader(document, label).model()
    model._text, model._derived = text, tuple(document.get("derived", ()))
    return model


class _FileReader:
    def __init__(self, document: dict[str, Any], label: str) -> None:
        self.document, self.label = document, label
        self.formulas, self.in_rates = Formulas(), set[str]()
        self.from_birth: Builder | None = None
        self.by_age = {"age"}  # names with a value for each age
        with at(label):
            if document.get("format", FORMAT) != FORMAT:
                raise InputError(
                    f"it has format {document['format']!r}, and this release reads format "
                    f"{FORMAT}. Upgrade jaxdemog."
                )
            for key, value in document.items():
                one_of("section", key, ("format", "name", "stages", *_TABLES))
                if key in _TABLES and not isinstance(value, dict):
                    raise InputError(f"write [{key}] as a section, with its entries below it.")

    def entries(self, section: str) -> list[tuple[str, Any, str]]:
        """The keys and values of a section, each with its place for messages."""
        return [
            (
                key,
                value,
                f"{self.label}, [{section}] " + (key if key.isidentifier() else f'"{key}"'),
            )
            for key, value in self.document.get(section, {}).items()
        ]

    def model(self) -> Model:
        formulas, document = self.formulas, self.document
        if "ages" in document:
            formulas.known.append("age")
        parameters, central, correlations = self.parameters()
        for name, _, place in self.entries("years") + self.entries("totals"):
            with at(place):
                formulas.declare(name)
        formulas.derived = self.derived()
        stages, build = self.ages() if "ages" in document else self.transitions()
        needed = _needed(self.in_rates, formulas.derived)

        def life_cycle(p: Mapping[str, Array]) -> tuple[Array, Array]:
            for name in needed:  # in order, so that a long chain of them nests no calls
                p[name]
            return build(p)

        sections: dict[str, Any] = {key: document.get(key) for key in _IN_TIME}
        with at(self.label):
            model = Model(
                life_cycle,
                parameters,
                stages,
                name=str(document.get("name", Path(self.label).stem)),
                central=central,
                correlations=correlations,
                _formulas=formulas,
                **sections,
            )
        model.from_birth = self.from_birth
        used = formulas.used | set(re.findall(r"\w+", str(document.get("outputs", ""))))
        declared = [key for key in [*parameters, *model.years] if isinstance(key, str)]
        if unused := [key for key in declared if key not in used]:
            warn(f"{self.label}: no formula uses {', '.join(unused)}.")
        return model

    def formula(self, source: object) -> Expression:
        """The formula of a rate."""
        expression = self.formulas.formula(source)
        self.in_rates |= expression.names
        return expression

    def parameters(self) -> tuple[dict[Any, Any], dict[str, float], dict[Any, float]]:
        parameters: dict[Any, Any] = {}
        central: dict[str, float] = {}
        for name, spec, place in self.entries("parameters"):
            with at(place):
                if name in ("stages", "name") and isinstance(spec, list | str):
                    raise InputError("move this line above the first section.")
                self.formulas.declare(name)
                parameters[name], value = parameter(spec)
                warn_if_misread(place, spec, parameters[name])
                if value is not None:
                    Inputs({name: parameters[name]}, {name: value})
                    central[name] = value
        for key, spec, place in self.entries("shares"):
            with at(place):
                names = _split(key)
                for name in names:
                    self.formulas.declare(name)
                parameters[names] = shares(names, spec)
        correlations: dict[Any, float] = {
            _split(key): value for key, value, _ in self.entries("correlations")
        }
        with at(f"{self.label}, [correlations]"):
            if len(correlations) < len(self.entries("correlations")):
                raise InputError("a pair is given twice.")
            yearly = set(self.document.get("years", ()))
            Inputs(
                parameters,
                correlations={k: r for k, r in correlations.items() if not yearly & {*k}},
            )
        return parameters, central, correlations

    def derived(self) -> dict[str, Expression]:
        """The derived values, each after those that it needs."""
        formulas = {}
        for name, _, place in self.entries("derived"):
            with at(place):
                self.formulas.declare(name)
        for name, source, place in self.entries("derived"):
            with at(place):
                formulas[name] = self.formulas.formula(source)
        needs = {
            name: sorted(formula.names & formulas.keys()) for name, formula in formulas.items()
        }
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = " needs ".join(reversed(error.args[1]))
            raise InputError(
                f"{self.label}, [derived]: the definitions are cyclic: {circle}."
            ) from None
        for name in order:
            if formulas[name].names & self.by_age:
                self.by_age.add(name)
        return {name: formulas[name] for name in order}

    def transitions(self) -> tuple[tuple[str, ...], Builder]:
        with at(self.label):
            if "stages" not in self.document:
                raise InputError(
                    "give stages = [...] above the first section, or an [ages] section."
                )
            stages = stage_names(self.document["stages"])
            count = len(self.entries("survival")) + len(self.entries("reproduction"))
            if not 0 < count <= MOST_TRANSITIONS:
                raise InputError(
                    f"[survival] and [reproduction] must hold from 1 to {MOST_TRANSITIONS:,} "
                    'transitions, such as "juvenile -> adult" = 0.5.'
                )
        survival, reproduction = (
            self.arrows(name, stages) for name in ("survival", "reproduction")
        )
        if not reproduction:
            warn(f"{self.label} has no [reproduction], so no one is ever born.")
        elif gap := _gap(stages, survival, reproduction):
            warn(f'{self.label}: {gap}. Is an arrow missing, or not written as "from -> to"?')

        def matrix(arrows: dict[Arrow, Expression], values: Mapping[str, Array]) -> Array:
            empty = jnp.zeros((len(stages), len(stages)))
            if not arrows:
                return empty
            rows, columns = np.array(list(arrows)).T
            return empty.at[rows, columns].set(
                jnp.stack([rate(values) for rate in arrows.values()])
            )

        return stages, lambda values: (matrix(survival, values), matrix(reproduction, values))

    def arrows(self, section: str, stages: tuple[str, ...]) -> dict[Arrow, Expression]:
        arrows: dict[Arrow, Expression] = {}
        for key, source, place in self.entries(section):
            with at(place):
                ends = [
                    end.strip() for end in key.replace("\N{RIGHTWARDS ARROW}", "->").split("->")
                ]
                if len(ends) != 2:
                    raise InputError('write a transition as "from -> to".')
                origin, destination = (stages.index(one_of("stage", end, stages)) for end in ends)
                if (destination, origin) in arrows:
                    raise InputError("this transition is given twice.")
                arrows[destination, origin] = self.formula(source)
        return arrows

    def ages(self) -> tuple[tuple[str, ...], Builder]:
        table = self.document["ages"]
        with at(f"{self.label}, [ages]"):
            _check_age_keys(table, self.document)
            count = whole_number("count", table["count"], 1, MOST_STAGES)
            census = one_of("census", str(table["census"]), CENSUSES)
            plus_group = table.get("plus_group", False)
            if not isinstance(plus_group, bool):
                raise InputError("plus_group is true or false, without quotes.")
        rates: dict[str, Callable[[Mapping[str, Array]], Array]] = {}
        for key, source, place in self.entries("ages"):
            with at(place):
                if key in ("survival", "fecundity"):
                    rates[key] = self.schedule(source, count)
                elif key in ("maturity", "breeding_interval"):
                    rates[key] = formula = self.formula(source)
                    if formula.names & self.by_age:
                        raise InputError("this is one number, so it cannot depend on age.")

        def build(values: Mapping[str, Array]) -> tuple[Array, Array]:
            found = {key: rate(values) for key, rate in rates.items()}
            return leslie(**found, census=census, plus_group=plus_group)

        def by_age(values: Mapping[str, Array]) -> tuple[Array, Array]:
            found = {key: rate(values) for key, rate in rates.items()}
            certain = found | {"survival": jnp.ones(count)}
            births = leslie(**certain, census="post-breeding", plus_group=plus_group)[1][0]
            U = jnp.diag(found["survival"], k=-1).at[-1, -1].set(plus_group * found["survival"][-1])
            return U, jnp.zeros_like(U).at[0, 1:].set(births)

        self.from_birth = by_age
        first = 1 if census == "pre-breeding" else 0
        stages = [f"age {age}" for age in range(first, first + count)]
        stages[-1] += "+" if plus_group else ""
        self.formulas.axis = {"age": np.arange(1.0, count + 1)}
        self.formulas.class_axis = {"age": np.arange(first, first + count, dtype=float)}
        return tuple(stages), build

    def schedule(self, source: object, count: int) -> Callable[[Mapping[str, Array]], Array]:
        """A rate for every age, from one formula or from a life table's list."""
        if not isinstance(source, list):
            formula = self.formula(source)
            return lambda values: jnp.broadcast_to(formula(values), (count,))
        if len(source) != count:
            raise InputError(f"the list has {len(source)} values, but count is {count}.")
        formulas = [self.formula(item) for item in source]
        return lambda values: jnp.stack(
            [jnp.broadcast_to(formula(values), (count,))[i] for i, formula in enumerate(formulas)]
        )


def _needed(names: set[str], derived: Mapping[str, Expression]) -> list[str]:
    """The derived values that `names` rest on. `derived` has each after those that it needs."""
    names = set(names)
    for name in reversed(list(derived)):
        names |= derived[name].names if name in names else set()
    return [name for name in derived if name in names]


def _gap(
    stages: tuple[str, ...], survival: Collection[Arrow], reproduction: Collection[Arrow]
) -> str | None:
    """What keeps the arrows from making a life cycle, if anything does."""
    onward: list[set[int]] = [set() for _ in stages]
    for destination, origin in (*survival, *reproduction):
        onward[origin].add(destination)

    @functools.cache
    def reached_from(start: int) -> set[int]:
        reached, fresh = {start}, {start}
        while fresh:
            fresh = set().union(*(onward[stage] for stage in fresh)) - reached
            reached |= fresh
        return reached

    if not any(parent in reached_from(young) for young, parent in reproduction):
        young, parent = (stages[stage] for stage in next(iter(reproduction)))
        return f"no offspring ever breeds, as nothing leads from {young!r} to {parent!r}"
    entered = {to for to, origin in survival if to != origin} | {to for to, _ in reproduction}
    empty = [repr(stage) for i, stage in enumerate(stages) if i not in entered]
    return f"no one ever enters {', '.join(empty[:12])}" if empty else None


def _check_age_keys(table: Collection[str], document: Collection[str]) -> None:
    for key in ("stages", "survival", "reproduction"):
        if key in document:
            raise InputError(f"it takes the place of stages and transitions, so remove {key}.")
    for key in table:
        one_of("key", key, _AGE_KEYS)
    if "census" not in table:
        raise InputError(
            'census is missing. Write census = "post-breeding" if animals are counted just '
            'after the births, or "pre-breeding" if just before.'
        )
    for key in ("count", "survival", "fecundity"):
        if key not in table:
            raise InputError(f"{key} is missing.")


def _split(key: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in key.split(","))
