"""Saving a report whole or not at all, and mending one in a sweep's folder that was cut short."""

from collections.abc import Callable
from pathlib import Path

from jaxdemog.core.errors import warn
from jaxdemog.core.folders import Draft

PAGE = "report.html"
# These hold the run's speed or a library's version, so they differ between runs of one sweep. Each
# is known by its first bytes, and is whole if it has its last.
_ENDINGS = {".html": b"</html>", ".json": b"\n}", ".png": b"IEND\xaeB`\x82"}
_FIRST_BYTES = 10


def save(write: Callable[[Path], None], draft: Draft, *, resuming: bool = False) -> None:
    """Have `write` fill the draft, and publish it. When `resuming`, whole files are kept."""
    try:
        write(draft.path)
        if resuming:
            for file in sorted(draft.path.iterdir()):
                _reconcile(file, draft.folder / file.name)
        draft.publish(last=PAGE)
    except OSError as error:
        message = f"{error.strerror or error}. The report was not saved"
        if resuming:
            message += ", but the sweep was. To add the report, repeat the command with --resume"
        raise OSError(error.errno, message, str(draft.folder)) from error


def _reconcile(new: Path, old: Path) -> None:
    """Remove one of two files of the same name: the old one only if it was cut short."""
    if not old.is_file():
        return
    # A crash can leave zeros where the end of a file should be.
    wanted, found = new.read_bytes(), old.read_bytes().rstrip(b"\0")
    if ending := _ENDINGS.get(new.suffix):
        is_ours, is_whole = wanted.startswith(found[:_FIRST_BYTES]), ending in found
    else:
        is_ours, is_whole = wanted.startswith(found), found == wanted
    if not is_ours:
        warn(
            f"{old} is not what this sweep gives, and was left as it is. To have it written "
            "again, move it away and repeat the command with --resume."
        )
    (old if is_ours and not is_whole else new).unlink()
