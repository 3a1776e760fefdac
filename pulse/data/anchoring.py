"""Find what the relative paths of someone else's wav.scp are relative to."""

import os
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pulse.data.datadir import Utterance
from pulse.io.ark import is_location
from pulse.io.audio import is_pipe


def caller_folder() -> Path:
    """The working folder or, under run.sh, the one that it was called from."""
    return Path(os.environ.get("PULSE_CALLER", "."))


def anchored(utterances: Sequence[Utterance], table: Path) -> list[Utterance]:
    """Try the working folder as Kaldi would, then the folders that hold the table."""
    bases = [caller_folder(), *table.absolute().parents]
    return [
        replace(
            utterance,
            source=_anchor(utterance.source, bases),
            reference=utterance.reference and _anchor(utterance.reference, bases),
        )
        for utterance in utterances
    ]


def _anchor(source: str, bases: Sequence[Path]) -> str:
    files = [source, source.rpartition(":")[0]] if is_location(source) else [source]
    if is_pipe(source):
        with suppress(ValueError):
            files = shlex.split(source[:-1])
    relative = [file for file in files if not os.path.isabs(file)]
    for base in bases:
        if any(os.path.isfile(base / file) for file in relative):
            if base.samefile("."):
                break
            folder = str(base.absolute())
            return (
                f"cd {shlex.quote(folder)} && {source}" if is_pipe(source) else f"{folder}/{source}"
            )
    return source
