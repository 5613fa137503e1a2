"""``jaxdemog devices``: what JAX sees, and why it does not see more."""

import json
import logging
import logging.handlers
import os
import sys
from importlib import metadata
from typing import Any

import typer

from jaxdemog.cli.common import Json

_INSTALL = (
    'For an NVIDIA GPU on Linux, install jaxdemog with its "cuda" extra, or with "cuda12" for a '
    "V100 or older card, or a driver before 580. Install only one of them."
)


def _platforms() -> str | None:
    return os.environ.get("JAX_PLATFORMS")


def _look() -> tuple[list[Any], list[str]]:
    """JAX's devices, and what went wrong as it looked for them, which it mostly just logs."""
    import jax

    logger, log = logging.getLogger("jax"), logging.handlers.BufferingHandler(sys.maxsize)
    log.setLevel(logging.WARNING)
    logger.addHandler(log)
    devices, refusal = [], []
    try:
        devices = jax.local_devices()
    except (RuntimeError, AssertionError) as error:  # JAX asserts that some platform has a device
        refusal = [str(error) or f"No device is of the platform {_platforms()!r}."]
    finally:
        logger.removeHandler(log)
    logged = [
        record.getMessage() + (f": {record.exc_info[1]}" if record.exc_info else "")
        for record in log.buffer
    ]
    return devices, logged + refusal


def command(as_json: Json = False) -> None:
    """List the devices that sweeps will use.

    If the plugin for a GPU did not load, it says why.
    """
    import jax

    found, problems = _look()
    devices = [{"id": one.id, "platform": one.platform, "kind": one.device_kind} for one in found]
    plugins = sorted(
        f"{entry.dist.name} {entry.dist.version}"
        for entry in metadata.entry_points(group="jax_plugins")
        if entry.dist
    )
    if as_json:
        facts = {"jax": jax.__version__, "devices": devices, "plugins": plugins}
        typer.echo(json.dumps(facts | {"problems": problems}, indent=1))
    else:
        typer.echo(f"JAX {jax.__version__} sees:" + ("" if devices else " no device."))
        for device in devices:
            typer.echo("  {platform}:{id}  {kind}".format(**device))
        if devices:
            from jaxdemog.analysis.sweep.run import device_in_use

            typer.echo(f"Sweeps run on {device_in_use()}.")
        if plugins:
            typer.echo(f"Installed plugins: {', '.join(plugins)}.")
        for problem in problems:
            typer.echo(f"Problem: {problem}")
        if all(device["platform"] == "cpu" for device in devices):
            only = _platforms()
            typer.echo(
                f"JAX_PLATFORMS allows only {only}. Unset it to try others." if only else _INSTALL
            )
    if not devices:
        raise typer.Exit(1)
