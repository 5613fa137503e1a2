"""What every verb takes as a model: a `Model`, a name, a file, or a plain function."""

import contextlib
import os
import re
import runpy
import sys
import tomllib
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from jaxdemog.core.errors import InputError, one_of
from jaxdemog.core.precision import in_float64
from jaxdemog.io.model_tables import holds_a_life_cycle, model_text
from jaxdemog.io.options import ReadOptions
from jaxdemog.io.toml import holds_a_model, read_toml
from jaxdemog.models.builders import CENSUSES
from jaxdemog.models.files import model_from
from jaxdemog.models.inputs import Inputs, PlainFunction
from jaxdemog.models.model import Model

PYTHON_MODEL = re.compile(r"(.+\.py):(\w+)")
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".parquet")

ModelLike: TypeAlias = Model | str | os.PathLike[str]
Studied: TypeAlias = ModelLike | Callable[..., Any]


def load_model(
    source: str | os.PathLike[str], *, read: ReadOptions | None = None, census: str | None = None
) -> Model:
    """Read a model. The `source` is a TOML file, a table, or the name of a built-in one.

    A table is a life table, rates by stage, or individuals' fates. `read` has overrides for reading
    it, and `census` is "pre-breeding" or "post-breeding". A species file gives the life cycle of
    its energy budget, as `cohort_model` does. ``"model.py:name"`` runs that program, and takes the
    `Model` of that name.

    >>> load_model("manta").stages
    ('yearling', 'juvenile', 'adult')
    """
    if is_table(source, read):
        return from_table(source, read, census)
    if census is not None:
        raise InputError(f"census is for a table, and {source} is not one.")
    if found := PYTHON_MODEL.fullmatch(str(source)):
        return _from_python(Path(found[1]).expanduser(), found[2])
    if str(source).endswith(".py"):
        raise InputError(f"to run {source} and use a Model that it makes, write {source}:NAME.")
    document, text, label = read_toml(source)
    if "species" not in document:
        return model_from(document, text, label)
    from jaxdemog.bioenergetics.cohort import cohort_model

    return cohort_model(source)


def is_table(source: Any, read: ReadOptions | None) -> bool:
    """Whether a model's name is that of a table, by its ending or else by its headings."""
    if str(source).lower().endswith(_TABLES) and not holds_a_model(str(source)):
        return True
    return holds_a_life_cycle(source, read)


def from_table(path: str | os.PathLike[str], read: ReadOptions | None, census: str | None) -> Model:
    """A table's model, by way of the model file that `jaxdemog init --from` writes."""
    text, notes = model_text(path, read, census and one_of("census", census, CENSUSES))
    model = model_from(tomllib.loads(text), text, str(path))
    model.notes = tuple(notes)
    return model


@in_float64
def _from_python(path: Path, name: str) -> Model:
    """Run the user's own program. What it prints must not get into a command's JSON."""
    if not path.is_file():
        raise InputError(f"there is no file {path}.")
    sys.path.insert(0, folder := str(path.resolve().parent))
    try:
        with contextlib.redirect_stdout(sys.stderr):
            names = runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    models = {key: value for key, value in names.items() if isinstance(value, Model)}
    if name in names.keys() - models.keys():
        raise InputError(
            f"{path}: {name} is a {type(names[name]).__name__}, not a Model. Write "
            "model = jd.Model(life_cycle, parameters), and name that."
        )
    return models[one_of(f"Model in {path}", name, models)]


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
