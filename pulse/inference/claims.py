"""Keep runs of `pulse enhance` out of each other's way, and clear up after those that were killed.

A run locks a hidden scratch file for each output that it is writing, and an empty one for a folder
that it is filling. Any such file that nobody has locked is left from a run that died.
"""

import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from secrets import token_hex
from typing import IO

from pulse.errors import PulseError
from pulse.inference.outputs import Target, is_stream
from pulse.io.digests import digest
from pulse.io.locks import held, remove_unless_held
from pulse.processes import at_signal

_HELD = re.compile(r"\.pulse-(?:output|run-(\w+))-\w+\.partial")
# Labels are written through `replacing`, which takes no lock.
_UNLOCKED = re.compile(r"\.(\w+)\.\d+-\d+\.partial")


@contextmanager
def scratch_for(path: Path | str) -> Iterator[IO[bytes]]:
    """The file that is to become `path`. It waits for any other run that is writing that."""
    if isinstance(path, str) or is_stream(path):
        with tempfile.TemporaryFile() as file:
            yield file
    else:
        with held(_scratch_path(path), f"Waiting for another run that is writing {path}") as file:
            yield file


@contextmanager
def claiming(targets: Sequence[Target], roots: Sequence[Path], key: str) -> Iterator[None]:
    """Keep the folders `roots` from runs with another `key`. The jobs of an array share one."""
    paths = (path for target in targets for path in target.audio if isinstance(path, Path))
    folders = {*roots, *(path.parent for path in paths if not is_stream(path))}
    sweep = partial(_sweep, folders, targets)
    with ExitStack() as stack:
        # A worker may have been killed.
        stack.callback(sweep)
        stack.enter_context(at_signal(sweep))
        for root in roots:
            stack.enter_context(held(root / f".pulse-run-{key}-{token_hex(4)}.partial"))
        for folder, other in sweep():
            if roots and other != key:
                raise PulseError(
                    f"{folder}: another run is filling it, with another model, input or options; "
                    "wait for that to end, or name another folder"
                )
        yield


def _scratch_path(path: Path) -> Path:
    return path.with_name(f".pulse-output-{digest(path.name)}.partial")


def _sweep(folders: set[Path], targets: Sequence[Target]) -> list[tuple[Path, str]]:
    """Remove what dead runs left. Returns the folder and the key of each live claim."""
    claims = []
    for folder in folders:
        with suppress(OSError):
            for name in os.listdir(folder):
                if match := _HELD.fullmatch(name):
                    if remove_unless_held(folder / name) and match[1]:
                        claims.append((folder, match[1]))
                elif (match := _UNLOCKED.fullmatch(name)) and _is_idle(folder, match[1], targets):
                    (folder / name).unlink(missing_ok=True)
    return claims


def _is_idle(folder: Path, name_digest: str, targets: Sequence[Target]) -> bool:
    """Whether these are one of the targets' labels, and no run is at work on that target."""
    return any(
        not remove_unless_held(_scratch_path(Path(t.output)))
        for t in targets
        if t.labels and t.labels.parent == folder and digest(t.labels.name) == name_digest
    )
