"""What every verb takes as a model: a `Model`, a name, a file, or a plain function."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from jaxdemog.core.errors import InputError
from jaxdemog.io.toml import read_toml
from jaxdemog.models.files import model_from
from jaxdemog.models.inputs import Inputs, PlainFunction
from jaxdemog.models.model import Model

ModelLike: TypeAlias = Model | str | os.PathLike[str]
Studied: TypeAlias = ModelLike | Callable[..., Any]


def load_model(source: str | os.PathLike[str]) -> Model:
    """Read a model from a TOML file, or a built-in one by name.

    A species file gives the life cycle of its energy budget, as `cohort_model` does.

    >>> load_model("manta").stages
    ('yearling', 'juvenile', 'adult')
    """
    document, text, label = read_toml(source)
    if "species" not in document:
        return model_from(document, text, label)
    from jaxdemog.bioenergetics.cohort import cohort_model

    return cohort_model(source)


def as_model(model: ModelLike) -> Model:
    """`model` itself, or the one that it names."""
    return model if isinstance(model, Model) else load_model(model)


def as_studied(
    studied: Studied,
    parameters: Mapping[Any, Any] | None,
    correlations: Mapping[tuple[str, str], float] | None = None,
) -> Inputs:
    """A model, or a plain function with its `parameters`."""
    if isinstance(studied, Inputs) or not callable(studied):
        if parameters is not None or correlations is not None:
            raise InputError("a model has its own parameters. See model.with_parameters().")
        return studied if isinstance(studied, Inputs) else load_model(studied)
    if parameters is None:
        raise InputError(
            "a plain function takes parameters={name: number or distribution}. "
            "For a life cycle, make a Model of it."
        )
    return PlainFunction(studied, parameters, correlations)
