"""Output folders: results go only where they can overwrite nothing."""

import os
from pathlib import Path

from jaxdemog.core.errors import InputError


def require_empty(folder: str | os.PathLike[str]) -> Path:
    """Return `folder` if it is empty or can be made. Nothing is created yet."""
    path = Path(folder).expanduser()
    nearest = next(place for place in (path, *path.absolute().parents) if place.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, so results cannot be written into {path}.")
    if path.exists() and any(path.iterdir()):
        raise InputError(
            f"{path} already holds other files, and nothing is overwritten. "
            "Choose a new or empty folder."
        )
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} cannot be written to. Choose another folder.")
    return path
