"""What all commands share: --json, --out, warnings, progress, and errors without tracebacks."""

from __future__ import annotations

import contextlib
import json
import math
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxdemog.cli import cache
from jaxdemog.core.errors import DemographyWarning, InputError
from jaxdemog.core.folders import Draft, reserved

if TYPE_CHECKING:
    from jaxdemog.report.result import Result

Json = Annotated[bool, typer.Option("--json", help="Print one JSON document instead of tables.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Write tables, figures and report.html into a new folder."),
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Hold a parameter at a value. Repeatable."),
]


def run(
    compute: Callable[[], Result], as_json: bool, out: Path | None, *, owns_out: bool = False
) -> None:
    """Compute a result, save it, and then print it, so that a closed pipe loses nothing.

    With `owns_out`, `compute` stores a sweep in the folder, and the report is added to that.
    """
    with clean_errors(), collected_warnings() as warned, contextlib.ExitStack() as stack:
        draft = None if out is None or owns_out else stack.enter_context(reserved(out))
        cache.keep_compilations()
        result = compute()
        try:
            if out is not None:
                draft = draft or stack.enter_context(reserved(out, adding=True))
                _save(result, draft, warned, resuming=owns_out)
        except Exception:
            with contextlib.suppress(OSError):  # the failure to save is the one to report
                _print(result, as_json, warned)
            raise
        stack.close()
        try:
            _print(result, as_json, warned)
        finally:
            if out is not None:
                _tell(f"Saved in {out}. Open report.html there.")


def _save(result: Result, draft: Draft, warned: list[str], *, resuming: bool) -> None:
    from jaxdemog.report.result import write_report

    command = shlex.join(["jaxdemog", *sys.argv[1:]])
    write_report(result, draft, command=command, warnings=warned, resuming=resuming)


def _print(result: Result, as_json: bool, warned: list[str]) -> None:
    if as_json:
        typer.echo(json.dumps({**result.to_dict(), "warnings": warned}, indent=1, allow_nan=False))
    else:
        typer.echo(repr(result))


def _tell(message: str) -> None:
    """Write to stderr. That nobody reads it any more is no reason to stop the run."""
    with contextlib.suppress(OSError):
        # Not typer.echo, which goes round a progress bar's redirection and lands on its line.
        print(message, file=sys.stderr)


@contextlib.contextmanager
def clean_errors() -> Iterator[None]:
    """Turn bad input, and a file that cannot be read or written, into one line and exit 2."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (InputError, OSError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename and error.strerror:
            message = f"{error.filename}: {error.strerror}."
        typer.echo(f"error: {message}", err=True)
        raise typer.Exit(2) from None


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    warned: list[str] = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if not cache.repaired(str(message)) and str(message) not in warned:
            warned.append(str(message))
            _tell(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DemographyWarning)
        warnings.filterwarnings("always", cache.FAULT.pattern)
        warnings.showwarning = show
        yield warned


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield ``update(done, total)``, which draws a bar on stderr if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(escape(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def number(text: str, option: str) -> float:
    """A finite number typed after `option`."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        hint = " Write decimals with a point." if "," in text else ""
        if "%" in text:
            hint = " Write a percentage as a share: 0.1 for 10 %."
        raise InputError(f"{option}: {text!r} is not a number.{hint}")
    return value


def count(text: str, option: str) -> int:
    """A whole number typed after `option`: 1000000, 1,000,000 or 1e6."""
    grouped = re.fullmatch(r"\d{1,3}(,\d{3})+", text.strip())
    value = number(text.replace(",", "") if grouped else text, option)
    if value % 1 or re.fullmatch(r"\d{1,3}\.000", text.strip()):
        raise InputError(f"{option}: write a whole number such as 1000, not {text!r}.")
    return int(value)


def names(texts: Iterable[str] | str | None) -> list[str]:
    """Names from an option that may be repeated, or given with commas."""
    texts = [texts] if isinstance(texts, str) else texts or ()
    return [name.strip() for text in texts for name in text.split(",") if name.strip()]


def assignments(texts: Iterable[str] | None, option: str) -> dict[str, str]:
    """The NAME=VALUE pairs of a repeatable option."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{option} {text}: write it as NAME=VALUE.")
        if name in pairs:
            raise InputError(f"{option} gives {name!r} twice.")
        pairs[name] = value
    return pairs


def numbers_by_name(texts: Iterable[str] | None, option: str) -> dict[str, float]:
    """The NAME=NUMBER pairs of a repeatable option, which commas may also join."""
    split = [pair for text in texts or () for pair in re.split(r",(?=\s*[^\W\d]\w*\s*=)", text)]
    pairs = assignments(split, option)
    return {name: number(value, f"{option} {name}") for name, value in pairs.items()}
