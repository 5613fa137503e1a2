"""The ``jaxdemog`` program: the list of commands."""

import _thread
import copy
import gc
import importlib
import io
import sys
import threading
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup, TyperOption

from jaxdemog.cli.common import clean_errors
from jaxdemog.core.errors import InputError

# Each is the function `command` of the module of that name, with "-" written "_".
QUESTIONS = {
    "Where do I start?": ("init",),
    "Is it declining, and what matters most?": ("analyze", "sweep", "sensitivity", "ltre"),
    "What will become of it?": ("project", "simulate", "stochastic"),
    "What should be done?": ("compare", "calibrate", "optimize"),
    "What do the field data say?": ("infer", "cjs", "growth", "maturity", "catch-curve", "rmax"),
    "What do food and temperature do?": ("bioenergetics", "budget"),
    "What will it run on?": ("devices",),
}
COMMANDS = tuple(name for names in QUESTIONS.values() for name in names)


class _ByQuestion(TyperGroup):
    """Lists the commands under the questions that they answer."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, COMMANDS))
        for question, names in QUESTIONS.items():
            formatter.write(f"\n{question}\n")
            with formatter.indentation():
                formatter.write_dl([(n.ljust(width), self.commands[n].short_help) for n in names])


class _StrictCommand(TyperCommand):
    """A command that refuses two values for a flag that takes one. Typer would keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        single = [
            option
            for option in self.params
            if isinstance(option, TyperOption) and not option.multiple
        ]
        # A twin of the command, in which every flag is repeatable, shows all that was typed.
        twin = copy.copy(self)
        twin.params = [copy.copy(param) for param in self.params]
        for param in twin.params:
            param.multiple = isinstance(param, TyperOption)
        typed = twin.make_parser(ctx).parse_args(list(args))[0]
        with clean_errors():
            for option in single:
                values = list(dict.fromkeys(typed.get(str(option.name), ())))
                if len(values) > 1:
                    raise InputError(
                        f"{' or '.join(option.opts)} takes one value, but is given both "
                        f"{values[0]!r} and {values[1]!r}. Give it once."
                    )
        return super().parse_args(ctx, args)


app = typer.Typer(
    cls=_ByQuestion,
    help="Population demography: does it grow, what matters most, and what would help?",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _name in COMMANDS:
    _command = importlib.import_module(f"jaxdemog.cli.{_name.replace('-', '_')}").command
    # Unless it is given, the summary is cut short to fit on one line.
    _summary = (_command.__doc__ or "").partition("\n")[0]
    app.command(_name, cls=_StrictCommand, short_help=_summary)(_command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        typer.echo(f"jaxdemog {metadata.version('jaxdemog')}")
        raise typer.Exit


@app.callback()
def _group(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _keep_interrupts(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that lands in JAX's garbage-collection callback, so send it again."""
    if unraisable.exc_type is KeyboardInterrupt:
        threading.Timer(0.05, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(unraisable)


def main() -> None:
    """Run the program."""
    gc.set_threshold(100_000)  # importing JAX and pandas otherwise sets off many collections
    sys.unraisablehook = _keep_interrupts
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for letters that the console lacks
    app(prog_name="jaxdemog")
