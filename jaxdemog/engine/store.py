"""The folder of a stored sweep. docs/results.md describes the format.

Until every part is written, they lie in ``parts.incomplete``, so that no other program can mistake
them for the whole.
"""

from __future__ import annotations

import contextlib
import io
import json
import math
import os
import platform
import uuid
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from jaxdemog.core.errors import InputError, warn
from jaxdemog.core.folders import require_empty
from jaxdemog.engine.codes import DOUBTFUL, Batch, span_of
from jaxdemog.engine.memory import require_disk
from jaxdemog.engine.parts import DamagedError, check_ending, read_part, replacing, write_part
from jaxdemog.engine.summary import Summary

FORMAT = 1
MANIFEST, SUMMARY, LOCK = "manifest.json", "summary.npz", ".lock"
DONE, UNDONE = "parts", "parts.incomplete"

# Whether the model gives these stored values, ``(columns, rows)``, once more.
Agrees = Callable[[np.ndarray], bool]

_ROWS_COMPARED, _PARTS_COMPARED = 256, 16
_REQUIRED = {
    "complete": bool,
    "run": str,
    "model": dict,
    "design": dict,
    "precision": str,
    "varying": list,
    "columns": list,
    "rows": int,
    "part_rows": int,
    "keep_rows": bool,
    "versions": dict,
}
# What may not change between a run and its resumption, most telling first.
_SAME = {
    "keep_rows": "the choice of whether to keep rows",
    "precision": "the precision",
    "varying": "the list of varying parameters",
    "design": "the design (rows, seed or distributions)",
    "columns": "the list of outputs",
}


class Store:
    """A folder and its manifest."""

    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.folder, self.manifest = folder.absolute(), manifest

    @classmethod
    def read(cls, folder: Path) -> Store:
        path = folder / MANIFEST
        if not path.is_file():
            why = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
            raise InputError(f"{folder} is not a stored sweep: {why}.")
        try:
            manifest = json.loads(path.read_bytes())
            version = manifest["format"]
        except (ValueError, TypeError, KeyError):
            raise InputError(f"{path} is damaged, or is not a sweep's manifest.") from None
        if version != FORMAT:
            raise InputError(
                f"{folder} has format {version!r}, and this release reads format {FORMAT}. "
                "Upgrade jaxdemog."
            )
        for key, kind in _REQUIRED.items():
            if not isinstance(manifest.get(key), kind) or (kind is int and manifest[key] < 1):
                raise InputError(f"{path} is damaged: its {key!r} is missing or wrong.")
        return cls(folder, manifest)

    def __len__(self) -> int:
        """The number of parts."""
        return math.ceil(self.manifest["rows"] / self.manifest["part_rows"])

    def span(self, part: int) -> range:
        return span_of(part, self.manifest["part_rows"], self.manifest["rows"])

    def path(self, part: int) -> Path:
        digits = max(6, len(str(len(self) - 1)))
        parts = DONE if self.manifest["complete"] else UNDONE
        return self.folder / parts / f"part-{part:0{digits}}.parquet"

    def is_here(self) -> bool:
        """Whether this machine sees the folder, which a cluster's worker may not."""
        try:
            return bool(Store.read(self.folder).manifest["run"] == self.manifest["run"])
        except (InputError, OSError):
            return False

    def write(self, part: int, batch: Batch) -> None:
        about = self.manifest
        write_part(self.path(part), batch, about["columns"], about["run"], self.span(part).start)

    def load(self, part: int, columns: Sequence[str]) -> Batch:
        """A part's rows. Only the number of doubtful rows is stored, not which they were."""
        span = self.span(part)
        values, codes, doubtful = read_part(self.path(part), columns, self.manifest["run"], span)
        codes[:doubtful] |= DOUBTFUL
        return Batch(np.array(values, self.manifest["precision"]).reshape(-1, len(span)), codes)

    def check(self, part: int) -> None:
        """A quick look for a part that is missing or cut short. `load` verifies its checksums."""
        check_ending(self.path(part))

    def write_summary(self, summary: Summary) -> None:
        with replacing(self.folder / SUMMARY) as stream:
            arrays: dict[str, Any] = summary.to_arrays()
            np.savez_compressed(stream, run=self.manifest["run"], **arrays)

    def load_summary(self) -> Summary:
        path = self.folder / SUMMARY
        content = path.read_bytes() if path.exists() else b""
        # A damaged archive can fail in zipfile, zlib or NumPy's parser, each in its own way.
        with contextlib.suppress(Exception), np.load(io.BytesIO(content)) as arrays:
            if arrays["run"] == self.manifest["run"]:
                return Summary.from_arrays(arrays)
        raise DamagedError(path)

    def some_rows(self) -> np.ndarray:
        """A few of the rows stored so far, from all through the sweep."""
        columns, found = self.manifest["columns"], []
        stored = (
            [p for p in range(len(self)) if self.path(p).exists()]
            if self.manifest["keep_rows"]
            else []
        )
        for part in stored[:: 1 + len(stored) // _PARTS_COMPARED]:
            with contextlib.suppress(DamagedError):
                found.append(self.load(part, columns).values)
        with contextlib.suppress(DamagedError):
            found += self.load_summary().preview
        thinned = [rows[:, :: 1 + rows.shape[1] // _ROWS_COMPARED] for rows in found]
        return np.concatenate([np.zeros((len(columns), 0)), *thinned], axis=1)

    def reopen(self) -> None:
        """Mark it as being written."""
        self._update(complete=False)
        if (self.folder / DONE).is_dir() and not (self.folder / UNDONE).exists():
            (self.folder / DONE).rename(self.folder / UNDONE)
        if self.manifest["keep_rows"]:
            (self.folder / UNDONE).mkdir(exist_ok=True)
        for pattern in (f"{UNDONE}/.part-*.tmp", f".{SUMMARY}.*.tmp", f".{MANIFEST}.*.tmp"):
            for leftover in self.folder.glob(pattern):
                leftover.unlink(missing_ok=True)

    def finish(self, summary: Summary, timing: dict[str, Any]) -> None:
        self.write_summary(summary)
        if self.manifest["keep_rows"]:
            (self.folder / UNDONE).rename(self.folder / DONE)
        self._update(complete=True, timing=timing)

    def _update(self, **changes: Any) -> None:
        self.manifest = {**self.manifest, **changes}
        with replacing(self.folder / MANIFEST) as stream:
            stream.write(json.dumps(self.manifest, indent=1, allow_nan=False).encode())


@contextlib.contextmanager
def claim(
    out: str | os.PathLike[str], asked: dict[str, Any], resume: bool, agrees: Agrees
) -> Iterator[Store]:
    """The store for this run, which no other can write meanwhile. A refusal changes nothing."""
    import filelock

    folder = Path(out).expanduser()
    # The lock's file is made only in a folder that is empty or is a sweep's.
    if not (folder / MANIFEST).exists():
        _require_unused(folder)
    elif not (folder / LOCK).exists():
        _existing(folder, asked, resume, agrees)
    if asked["keep_rows"]:
        stored = (path for parts in (DONE, UNDONE) for path in folder.glob(f"{parts}/*.parquet"))
        size = asked["rows"], len(asked["columns"]), asked["precision"]
        require_disk(folder.absolute(), *size, stored)
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / LOCK, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"another run is writing to {folder}. Wait, or choose another.") from None
    try:
        if (folder / MANIFEST).exists():
            yield _existing(folder, asked, resume, agrees)
        else:
            start = {"format": FORMAT, "complete": False, "run": uuid.uuid4().hex}
            yield Store(folder, {**start, **asked, "versions": _versions()})
    finally:
        lock.release()


def _require_unused(folder: Path) -> None:
    """Empty, but for what a run leaves if it is killed before its manifest is written."""
    own = {folder / LOCK, *folder.glob(f".{MANIFEST}.*.tmp")}
    if not folder.is_dir() or not own.issuperset(folder.iterdir()):
        require_empty(folder)


def _existing(folder: Path, asked: dict[str, Any], resume: bool, agrees: Agrees) -> Store:
    if not resume:
        raise InputError(
            f"{folder} already holds a sweep, and nothing is overwritten. Choose a new folder, "
            "or continue that sweep with --resume (resume=True in Python)."
        )
    store = Store.read(folder)
    stored, asked = store.manifest, json.loads(json.dumps(asked))
    changed = [what for key, what in _SAME.items() if stored[key] != asked[key]]
    then, now = stored["model"], asked["model"]
    if not changed and then.get("digest") != now["digest"]:
        # Another release digests the same model differently, so the stored rows are compared.
        older = (
            "steps" not in stored or stored["versions"].get("jaxdemog") != _versions()["jaxdemog"]
        )
        if older and then.get("fixed") == now["fixed"] and agrees(store.some_rows()):
            _bring_up_to_date(store, asked)
        elif (jax := stored["versions"].get("jax")) != _versions()["jax"]:
            changed.append(f"the model, or JAX (it was {jax}),")
        else:
            changed.append("the model")
    if changed:
        raise InputError(
            f"{folder} cannot be resumed: {changed[0]} has changed since it was begun. "
            "Repeat the first command, or choose a new folder."
        )
    return store


def _bring_up_to_date(store: Store, asked: dict[str, Any]) -> None:
    """Nothing is written until the sweep goes on. Parts of another run count as damaged."""
    if asked["steps"] and "steps" not in store.manifest:
        warn(
            f"the stored rows leave out the steps in {', '.join(asked['steps'])}, so their "
            "elasticities were wrong. Every row is computed again."
        )
        store.manifest["run"] = uuid.uuid4().hex
    store.manifest |= {key: asked[key] for key in ("model", "families", "steps")}
    store.manifest["versions"] = _versions()


def _versions() -> dict[str, str]:
    packages = ("jaxdemog", "jax", "jaxlib", "numpy", "scipy", "pyarrow")
    return {"python": platform.python_version(), **{p: metadata.version(p) for p in packages}}
