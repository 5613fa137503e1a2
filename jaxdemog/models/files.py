"""Model files: from a TOML document to a `Model`."""

import graphlib
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jax import Array

from jaxdemog.core.errors import InputError, at, one_of, warn
from jaxdemog.models.expressions import Expression
from jaxdemog.models.forms import ages, arrows, durations, sizes
from jaxdemog.models.forms.sections import FileModel, LifeCycle, Sections
from jaxdemog.models.inputs import Inputs
from jaxdemog.models.model import Model
from jaxdemog.models.parameter_specs import parameter, shares, warn_if_misread

FORMAT = 1

_TABLES: tuple[str, ...] = (
    "parameters",
    "shares",
    "correlations",
    "derived",
    "survival",
    "reproduction",
)
_IN_TIME = ("years", "totals", "population", "outputs", "scenarios")
_TABLES += _IN_TIME
# The sections that take the place of arrows, each with the name that its rates may depend on.
_FORMS = {
    "ages": (ages.read, "age"),
    "durations": (durations.read, None),
    "sizes": (sizes.read, "size"),
}
_TABLES += tuple(_FORMS)


def model_from(document: dict[str, Any], text: str, label: str) -> Model:
    """The model that a file describes, given what `read_toml` made of it."""
    model = _FileReader(document, label).model()
    model._text, model._derived = text, tuple(document.get("derived", ()))
    return model


class _FileReader(Sections):
    def __init__(self, document: dict[str, Any], label: str) -> None:
        super().__init__(document, label)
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

    def model(self) -> Model:
        formulas, document = self.formulas, self.document
        read, axis = self.form()
        formulas.known += [axis] if axis else []
        parameters, central, correlations = self.parameters()
        for name, _, place in self.entries("years") + self.entries("totals"):
            with at(place):
                formulas.declare(name)
        formulas.derived = self.derived()
        stages, build, check, from_birth = read(self)
        needed = _needed(self.in_rates, formulas.derived)

        def life_cycle(p: Mapping[str, Array]) -> tuple[Array, Array]:
            for name in needed:  # in order, so that a long chain of them nests no calls
                p[name]
            return build(p)

        sections: dict[str, Any] = {key: document.get(key) for key in _IN_TIME}
        with at(self.label):
            model = FileModel(
                life_cycle,
                parameters,
                stages,
                name=str(document.get("name", Path(self.label).stem)),
                central=central,
                correlations=correlations,
                _formulas=formulas,
                **sections,
            )
        model.from_birth, model.check = from_birth, check
        used = formulas.used | set(re.findall(r"\w+", str(document.get("outputs", ""))))
        declared = [key for key in [*parameters, *model.years] if isinstance(key, str)]
        if unused := [key for key in declared if key not in used]:
            warn(f"{self.label}: no formula uses {', '.join(unused)}.")
        return model.checked()

    def form(self) -> tuple[Callable[[Sections], LifeCycle], str | None]:
        """The reader of the one form of life cycle that the file has, and its axis."""
        for form in (form for form in _FORMS if form in self.document):
            read, axis = _FORMS[form]
            for key in ("survival", "reproduction", *_FORMS, *(["stages"] if axis else [])):
                if key != form and key in self.document:
                    raise InputError(
                        f"{self.label}, [{form}]: it takes the place of "
                        f"{'stages and ' if axis else ''}transitions, so remove {key}."
                    )
            return read, axis
        return arrows.read, None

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


def _needed(names: set[str], derived: Mapping[str, Expression]) -> list[str]:
    """The derived values that `names` rest on. `derived` has each after those that it needs."""
    names = set(names)
    for name in reversed(list(derived)):
        names |= derived[name].names if name in names else set()
    return [name for name in derived if name in names]


def _split(key: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in key.split(","))
