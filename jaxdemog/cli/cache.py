"""The commands' cache of compiled programs, and its repair."""

import contextlib
import os
import re
from pathlib import Path

_CACHE_BYTES = 256 * 2**20
FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def keep_compilations() -> None:
    """Keep compiled programs between runs, unless the user said no or chose a place."""
    if os.environ.get("JAXDEMOG_NO_CACHE") or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    import jax
    import platformdirs

    try:
        folder = platformdirs.user_cache_dir("jaxdemog", ensure_exists=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def repaired(warning: str) -> bool:
    """Whether this is JAX's warning of a fault in the cache, whose cause is then deleted.

    JAX compiles the program afresh, so the result is sound. But it never replaces an entry that a
    kill or a full disk cut short, and it adds none while any lacks its record of last use.
    """
    if not (fault := FAULT.match(warning)):
        return False
    import jax

    limited = jax.config.values["jax_compilation_cache_max_size"] != -1
    with contextlib.suppress(OSError):
        for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob("*-cache"):
            key = entry.name.removesuffix("-cache")
            record = entry.with_name(f"{key}-atime")
            unreadable = fault[1] == "reading" and key.rpartition("-")[0] == fault[2]
            if unreadable or (limited and not record.exists()):
                entry.unlink(missing_ok=True)
                record.unlink(missing_ok=True)
    return True
