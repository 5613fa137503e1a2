"""How much room there is, and refusing at once a result that could not fit in it."""

import contextlib
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax
import numpy as np

from jaxdemog.core.errors import InputError

_ASSUMED_BYTES = 16 * 2**30  # where the system does not say
_OWN_GROUPS, _ALL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _limit_files() -> Iterator[Path]:
    """Of this process's cgroup and those above it, where a container or a batch job sets limits."""
    listed = ["0::/"]
    with contextlib.suppress(OSError):
        listed = _OWN_GROUPS.read_text().splitlines()
    for line in listed:
        controllers, _, group = line.partition(":")[2].partition(":")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if not controllers:
                yield _ALL_GROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):  # version 1
                yield _ALL_GROUPS / "memory" / folder / "memory.limit_in_bytes"


def _installed() -> int:
    found = _ASSUMED_BYTES
    with contextlib.suppress(AttributeError, ValueError, OSError):
        found = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _limit_files():
        with contextlib.suppress(ValueError, OSError):
            found = min(found, int(path.read_text()))
    return found


def device_bytes() -> int:
    """The memory that JAX may use on the smallest local device."""
    stats = [device.memory_stats() or {} for device in jax.local_devices()]
    return int(min(found.get("bytes_limit") or _installed() for found in stats))


def is_exhausted(error: Exception) -> bool:
    """Whether this is XLA's report that a device ran out of memory. It has no class of its own."""
    return "RESOURCE_EXHAUSTED" in str(error)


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


def require_disk(
    folder: Path, rows: int, columns: int, precision: str, stored: Iterable[Path]
) -> None:
    """The rows, less the files of them that are `stored`, must fit on the disk of `folder`."""
    try:
        disk = shutil.disk_usage(next(p for p in (folder, *folder.parents) if p.exists()))
        written = sum(path.stat().st_size for path in stored)
    except OSError:
        return  # writing will say what is wrong
    needed = rows * columns * np.dtype(precision).itemsize - written
    if disk.total and needed > disk.free:  # some network drives report no size at all
        raise InputError(
            f"{rows:,} rows would take {needed / 1e9:,.1f} GB {'more ' if written else ''}in "
            f"{folder}, and its disk has {disk.free / 1e9:,.1f} GB free. Make room, ask for fewer "
            "rows or outputs, or keep only the summary with --no-rows (keep_rows=False in Python)."
        )
