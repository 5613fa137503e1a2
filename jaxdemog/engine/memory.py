"""Refusing at once a result that memory could not hold."""

import contextlib
import os
from pathlib import Path

import numpy as np

from jaxdemog.core.errors import InputError

_ASSUMED_BYTES = 16 * 2**30  # where the system does not say


def _installed() -> int:
    found = _ASSUMED_BYTES
    with contextlib.suppress(AttributeError, ValueError, OSError):
        found = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ValueError, OSError):  # a container's or a batch job's own limit
        found = min(found, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return found


def require_room(rows: int, columns: int, precision: str, remedy: str | None = None) -> None:
    """Rows may take half of the machine's memory."""
    needed, room = rows * (columns * np.dtype(precision).itemsize + 1), _installed() // 2
    if needed > room:
        remedy = remedy or (
            "Stream them to disk with --out DIR, or keep only their summary with --no-rows "
            "(out= and keep_rows=False in Python)."
        )
        raise InputError(
            f"{rows:,} rows would take {needed / 1e9:,.1f} GB of memory, and the limit on this "
            f"machine is {room / 1e9:,.1f} GB. {remedy}"
        )
