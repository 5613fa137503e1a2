"""``jaxdemog devices``: what JAX sees."""

import json

import typer

from jaxdemog.cli.common import Json


def command(as_json: Json = False) -> None:
    """List the devices that sweeps will use."""
    import jax

    from jaxdemog.analysis.sweep.run import device_in_use

    devices = [
        {"id": device.id, "platform": device.platform, "kind": device.device_kind}
        for device in jax.local_devices()
    ]
    if as_json:
        typer.echo(json.dumps({"jax": jax.__version__, "devices": devices}, indent=1))
        return
    typer.echo(f"JAX {jax.__version__} sees:")
    for device in devices:
        typer.echo("  {platform}:{id}  {kind}".format(**device))
    typer.echo(f"Sweeps run on {device_in_use()}.")
    if jax.default_backend() == "cpu":
        typer.echo('For an NVIDIA GPU on Linux, install jaxdemog with its "cuda" extra.')
