"""``jaxdemog init``: a commented model file to start from."""

import json
from pathlib import Path
from typing import Annotated

import typer

from jaxdemog.cli.common import Json, clean_errors, collected_warnings
from jaxdemog.cli.reading import ReadOptions, warn_if_unread, with_reading_flags
from jaxdemog.core.errors import InputError, one_of
from jaxdemog.io.toml import templates


@with_reading_flags
def command(
    template: Annotated[str | None, typer.Argument(help="Leave it out to list them.")] = None,
    file: Annotated[
        Path | None, typer.Argument(help="A new file to write. Without it, the text is printed.")
    ] = None,
    as_json: Json = False,
    table: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="TABLE",
            help="In place of a template: a life table, rates by stage, or individuals' fates.",
        ),
    ] = None,
    census: Annotated[
        str | None, typer.Option(metavar="WHEN", help="A table's: pre-breeding or post-breeding.")
    ] = None,
    read: ReadOptions | None = None,
) -> None:
    """Give a commented model file to start from, or the model file of a table."""
    with clean_errors(), collected_warnings():
        if table is not None:
            from jaxdemog.analysis.loading import from_table

            if file is not None or template in templates():
                raise InputError("--from takes the place of a template. Name only the new file.")
            text = str(from_table(table, read, census).source_text())
            _give(text, Path(template) if template else None, {"table": table}, as_json)
            return
        if census is not None:
            raise InputError("--census is for a table. Give one with --from.")
        warn_if_unread(read)
        texts = {name: path.read_text(encoding="utf-8") for name, path in templates().items()}
        if template is None:
            about = {name: text.splitlines()[0].lstrip("# ") for name, text in texts.items()}
            lines = [f"{name:<18}{line}" for name, line in about.items()]
            lines += ["", "For example: jaxdemog init stages my_species.toml"]
            typer.echo(json.dumps({"templates": about}) if as_json else "\n".join(lines))
            return
        text = texts[one_of("template", template.replace("-", "_"), texts)]
        _give(text, file, {"template": template}, as_json)


def _give(text: str, file: Path | None, origin: dict[str, str], as_json: bool) -> None:
    if file is not None:
        _write_new(file.expanduser(), text)
        typer.echo(f"Wrote {file}.", err=True)
    if as_json:
        typer.echo(json.dumps({**origin, "text": text}))
    elif file is None:
        typer.echo(text, nl=False)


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
