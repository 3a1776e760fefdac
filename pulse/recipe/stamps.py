"""Records of finished work: what it was made from, and the files that it left."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pulse.errors import PulseError
from pulse.io.digests import file_state
from pulse.io.files import read_json, write_json

DONE = ".done"


def write_stamp(path: Path, fingerprint: str, outputs: Iterable[Path], **facts: Any) -> None:
    """`outputs` are named relative to the stamp, so that the recipe may move."""
    sizes = {Path(os.path.relpath(f, path.parent)).as_posix(): f.stat().st_size for f in outputs}
    write_json(path, {"fingerprint": fingerprint, "outputs": sizes, **facts})


def read_stamp(path: Path, fingerprint: str | None = None) -> dict[str, Any] | None:
    """The stamp, unless it is absent, has another fingerprint, or its files have changed."""
    try:
        stamp = read_json(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    if fingerprint not in (None, stamp["fingerprint"]):
        return None
    for name, size in stamp["outputs"].items():
        state = file_state(path.parent / name)
        if state is None or state[0] != size:
            return None
    return stamp


def require_stage(folder: Path, stage: int, fingerprint: str | None = None) -> dict[str, Any]:
    """The stamp of a stage's output, which must be whole and up to date."""
    stamp = read_stamp(folder / DONE, fingerprint)
    if stamp is None:
        raise PulseError(f"{folder}: missing, partial or out of date; run stage {stage} first")
    return stamp


def files_below(folder: Path) -> list[Path]:
    return sorted(p for p in folder.rglob("*") if p.is_file() and not p.name.startswith("."))
