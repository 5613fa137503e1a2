"""``jaxdemog init``: a commented model file to start from."""

import json
from pathlib import Path
from typing import Annotated

import typer

from jaxdemog.cli.common import Json, clean_errors
from jaxdemog.core.errors import InputError, one_of
from jaxdemog.io.toml import templates


def command(
    template: Annotated[str | None, typer.Argument(help="Leave it out to list them.")] = None,
    file: Annotated[
        Path | None, typer.Argument(help="A new file to write. Without it, the text is printed.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Give a commented model file to start from."""
    with clean_errors():
        texts = {name: path.read_text(encoding="utf-8") for name, path in templates().items()}
        if template is None:
            about = {name: text.splitlines()[0].lstrip("# ") for name, text in texts.items()}
            lines = [f"{name:<14}{line}" for name, line in about.items()]
            lines += ["", "For example: jaxdemog init stages my_species.toml"]
            typer.echo(json.dumps({"templates": about}) if as_json else "\n".join(lines))
            return
        text = texts[name := one_of("template", template.replace("-", "_"), texts)]
        tables = sorted(templates()[name].parent.glob(f"{name}_*.csv"))
        if file is not None:
            _write_all(file.expanduser(), text, tables)
            typer.echo(f"Wrote {', '.join([str(file), *(x.name for x in tables)])}.", err=True)
        elif tables:
            typer.echo("To get its tables of data too, name a file to write.", err=True)
        if as_json:
            typer.echo(json.dumps({"template": template, "text": text}))
        elif file is None:
            typer.echo(text, nl=False)


def _write_all(file: Path, text: str, tables: list[Path]) -> None:
    """The model, and beside it those of its tables that are not there already."""
    texts = {file.parent / table.name: table.read_text(encoding="utf-8") for table in tables}
    for path, table in texts.items():
        if path.exists() and path.read_text(encoding="utf-8", errors="replace") != table:
            raise InputError(f"{path} exists, and nothing is overwritten.")
    for path, content in {file: text, **{k: x for k, x in texts.items() if not k.exists()}}.items():
        _write_new(path, content)


def _write_new(file: Path, text: str) -> None:
    try:
        file.touch(exist_ok=False)
    except FileExistsError:
        raise InputError(f"{file} exists, and nothing is overwritten.") from None
    try:
        file.write_text(text, encoding="utf-8")
    except OSError as error:
        file.unlink()  # the first half of a model can be a valid model
        raise OSError(error.errno, error.strerror, str(file)) from error
