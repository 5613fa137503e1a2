"""Output folders: results go where they can overwrite nothing, and arrive whole or not at all.

Files are written into a hidden draft folder while a lock keeps other runs out. The draft of a new
folder lies beside it, and takes its name in one step. A folder that exists is never replaced, since
it may be a shell's working folder or a mounted disk. Its draft lies inside, and is emptied into it.
"""

import contextlib
import dataclasses
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path

from jaxdemog.core.errors import InputError

LOCK = ".lock"  # a stored sweep holds the same one, so a sweep and a report keep each other out
_DRAFT = ".draft-" + "?" * 8


def require_empty(folder: str | os.PathLike[str]) -> Path:
    """Return `folder` if it is empty or can be made. Nothing is created yet.

    What a killed run leaves there, a lock and a draft, does not count.
    """
    path = Path(folder).expanduser()
    nearest = _nearest(path)
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, so results cannot be written into {path}.")
    if path.exists() and not all(p.name == LOCK or p.match(_DRAFT) for p in path.iterdir()):
        raise InputError(
            f"{path} already holds other files, and nothing is overwritten. "
            "Choose a new or empty folder."
        )
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} cannot be written to. Choose another folder.")
    return path


def _nearest(path: Path) -> Path:
    return next(place for place in (path, *path.absolute().parents) if place.exists())


@dataclasses.dataclass(frozen=True)
class Draft:
    """Files on their way into `folder`. They are written in `path`, and then published."""

    folder: Path
    path: Path

    def publish(self, last: str) -> None:
        """Give the files their final names. The one named `last` shows that all are there."""
        files = sorted(self.path.iterdir(), key=lambda file: file.name == last)
        for file in files:
            with file.open("ab") as stream:
                os.fsync(stream.fileno())
        if self.path.parent != self.folder:
            require_empty(self.folder)
            self.folder.parent.mkdir(parents=True, exist_ok=True)
            self.path.rename(self.folder)
            return
        for file in files:
            if os.path.lexists(self.folder / file.name):
                raise InputError(f"{self.folder / file.name} exists, and nothing is overwritten.")
        with contextlib.ExitStack() as undo:
            for file in files:
                undo.callback((self.folder / file.name).unlink, missing_ok=True)
                file.rename(self.folder / file.name)
            undo.pop_all()


@contextlib.contextmanager
def reserved(folder: str | os.PathLike[str], *, adding: bool = False) -> Iterator[Draft]:
    """A draft of a new or empty folder, which no other run may write meanwhile.

    With `adding`, the folder is a stored sweep's, and the draft's files will join those there.
    """
    named = Path(folder).expanduser() if adding else require_empty(folder)
    target = Path(os.path.realpath(named))
    home = _nearest(target)
    prefix = "" if home == target else f".jaxdemog-{zlib.crc32(os.fsencode(target)):08x}"
    with _locked(home / (prefix + LOCK), named, keep=adding):
        if not adding:
            require_empty(named)  # the run that last held the lock may have filled it
        for leftover in home.glob(prefix + _DRAFT):
            shutil.rmtree(leftover, ignore_errors=True)
        path = home / (prefix + _DRAFT.rstrip("?") + uuid.uuid4().hex[:8])
        try:
            path.mkdir()
            yield Draft(target, path)
        finally:
            shutil.rmtree(path, ignore_errors=True)


@contextlib.contextmanager
def _locked(path: Path, folder: Path, *, keep: bool) -> Iterator[None]:
    import filelock

    lock = filelock.FileLock(path, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"another run is writing to {folder}. Wait, or choose another.") from None
    except (NotImplementedError, OSError):
        pass  # Some network disks have no locks. A second run is then refused when it publishes.
    try:
        yield
    finally:
        if not keep:
            with contextlib.suppress(OSError):  # Windows deletes it only when it is released
                path.unlink()
        lock.release()
