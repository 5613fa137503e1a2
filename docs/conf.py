"""Sphinx's settings for the manual, and the pages that it fills in: see `complete`."""

import functools
import inspect
import re
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

import typer  # noqa: E402

import jaxdemog as jd  # noqa: E402
from jaxdemog.cli.app import app as program  # noqa: E402

project = "jaxdemog"
release = jd.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
smartquotes = False  # it would turn the two hyphens of a flag into a dash
default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
# Both as plain lists, in which one entry can describe several names.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxdemog {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = False

# The headings of the Python reference. A name goes under the best match for its module.
SECTIONS = {
    "Models": ("models", "analysis.loading"),
    "Distributions": ("models.distributions", "models.dependence"),
    "Sweeps and risk": ("analysis.sweep", "engine", "analysis.risk"),
    "Sensitivity": ("analysis.sensitivity",),
    "Calibration and decisions": ("analysis.calibration", "analysis.decisions"),
    "Matrices": ("analysis.matrices", "io"),
    "Fits to field data": ("fitting",),
    "Bioenergetics": ("bioenergetics",),
    "JAX functions": ("matrix", "analysis.as_function"),
    "Results and errors": ("",),
}


def python_reference() -> str:
    """An entry for every name in ``__init__.pyi``, functions before classes."""
    entries: dict[str, list[str]] = {title: [] for title in SECTIONS}
    for name in sorted(jd.__all__, key=str.swapcase):
        thing = getattr(jd, name)
        if inspect.ismodule(thing):
            entries[f"jd.{name}"] = [f".. automodule:: {thing.__name__}\n   :members:"]
            continue
        module = thing.__module__.removeprefix("jaxdemog.")
        matches = [
            (s, title) for title in SECTIONS for s in SECTIONS[title] if module.startswith(s)
        ]
        _, title = max(matches)
        if inspect.isclass(thing):
            entry = f".. autoclass:: {name}{'' if is_made_by_users(thing) else '()'}"
            if shown := members(thing):
                entry += f"\n   :members: {', '.join(shown)}"
        else:
            entry = f".. autofunction:: {name}"
        entries[title].append(f".. currentmodule:: jaxdemog\n\n{entry}")
    return "".join(
        f"\n## {title}\n\n```{{eval-rst}}\n" + "\n\n".join(texts) + "\n```\n"
        for title, texts in entries.items()
    )


def is_made_by_users(kind: type) -> bool:
    return not issubclass(kind, (jd.Result, jd.Design, jd.Species, jd.Matrix, Exception))


def members(kind: type) -> list[str]:
    """A result's own methods and properties; of other classes, those that the docstring names."""
    found = []
    for name, member in inspect.getmembers_static(kind):
        if name.startswith("_") or not (inspect.isfunction(member) or is_property(member)):
            continue
        if issubclass(kind, jd.Result):
            public = kind is jd.Result or member is not vars(jd.Result).get(name)
        else:
            public = f"`{name}`" in (kind.__doc__ or "")
        if public:
            found.append(name)
    return found


def is_property(member: object) -> bool:
    return isinstance(member, property | functools.cached_property)


def command_reference() -> str:
    """Each command's help, with every argument and flag."""
    group: Any = typer.main.get_command(program)
    text = ""
    for name, command in group.commands.items():
        context = typer.Context(command, info_name=f"jaxdemog {name}")
        usage = " ".join(command.collect_usage_pieces(context))
        text += f"\n## {name}\n\n`jaxdemog {name} {usage}`\n\n{as_markdown(command.help)}\n"
        for option in command.params:
            if record := option.get_help_record(context):
                text += f"\n`{record[0]}`\n: {as_markdown(record[1])}\n"
    return text


def as_markdown(plain: str) -> str:
    """Help text, with what Markdown would take for markup escaped, except inside backticks."""
    return re.sub(r"(`[^`]*`)|([*_<>\[\]\\])", lambda m: m[1] or "\\" + m[2], plain)


def complete(_: object, page: str, source: list[str]) -> None:
    """Put the README on the front page, generate the reference, and name the examples' files."""
    text = source[0].replace("](../README.md", "](index.md")
    if page == "index":
        readme = (ROOT / "README.md").read_text(encoding="utf-8")
        text = readme.replace("](docs/", "](").replace("](LICENSE", "](../LICENSE") + "\n" + text
    elif page == "commands":
        text += command_reference()
    elif page == "python":
        text += python_reference()
    text = text.replace("```csv\n", "```text\n")
    source[0] = re.sub(
        r"<!-- file: (\S+) -->\n```(\w+)", r"```{code-block} \2\n:caption: \1\n", text
    )


def hide_private_arguments(*event: Any) -> tuple[str, str] | None:
    *_, signature, returned = event
    return (re.sub(r", _\w+=None", "", signature), returned) if signature else None


def setup(app: Any) -> None:
    app.connect("source-read", complete)
    app.connect("autodoc-process-signature", hide_private_arguments)
