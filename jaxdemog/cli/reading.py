"""The flags that override the table reader's guesses, for any command that reads a file.

Give the command a keyword ``read: ReadOptions | None = None`` and decorate it::

    @with_reading_flags
    def command(file: Path, as_json: Json = False, read: ReadOptions | None = None) -> None: ...
"""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jaxdemog.cli.common import clean_errors
from jaxdemog.core.errors import warn
from jaxdemog.io.options import ReadOptions, stated

__all__ = ["ReadOptions", "warn_if_unread", "with_reading_flags"]

_FLAGS: dict[str, tuple[Any, str, str]] = {
    "sheet": (str, "NAME", "The sheet to read, if a workbook has several."),
    "separator": (str, "MARK", "comma, semicolon, tab or space. Found from the file by default."),
    "decimal": (str, "MARK", "point or comma. Found from the file by default."),
    "encoding": (str, "NAME", "Such as cp1250, if accented letters come out wrong."),
    "skip": (int, "N", "Lines above the table. Titles are passed over by default."),
    "missing": (list[str], "TEXT", "Another way the file marks a missing value. Repeatable."),
}


def warn_if_unread(read: ReadOptions | None) -> None:
    """For a run that reads no table."""
    if read and (flags := stated(read)):
        warn(f"no table is read, so --{flags.replace(', ', ', --')} has no effect.")


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show the reader's flags in place of the parameter `read`, and gather them into it."""
    signature = inspect.signature(command)
    namespace = inspect.unwrap(command).__globals__
    annotations = inspect.get_annotations(command, globals=namespace, eval_str=True)
    parameters = [
        parameter.replace(annotation=annotations[name])
        for name, parameter in signature.parameters.items()
        if name != "read"
    ]
    for name, (kind, metavar, text) in _FLAGS.items():
        option = typer.Option(f"--{name}", metavar=metavar, help=text)
        annotation = operator.getitem(Annotated, (kind | None, option))
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        with clean_errors():
            read = ReadOptions(**{name: arguments.pop(name) for name in _FLAGS})
        command(**arguments, read=read)

    with_flags.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags
