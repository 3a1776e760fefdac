"""Read whatever a user points to: a folder of audio, a data directory, a table or one file."""

import logging
import os
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pulse.audio.folders import find_audio
from pulse.audio.sources import STANDARD_STREAM, is_pipe
from pulse.data.datadir import Utterance, is_datadir, read_datadir, scp_value
from pulse.errors import PulseError, some
from pulse.io.kaldi_tables import is_location, read_table

logger = logging.getLogger(__name__)


def read_input(
    path: Path, problems: list[str] | None = None, links: Path | None = None
) -> list[Utterance]:
    """Bad lines raise, or go to `problems`. `links` is as for `scp_value`."""
    if str(path) == STANDARD_STREAM and not path.exists():
        raise PulseError("-: recordings are read more than once, so not from standard input")
    if is_datadir(path):
        return anchored(read_datadir(path, problems), path / "wav.scp")
    if path.is_file() and path.suffix == ".scp":
        if not (table := read_table(path, problems)):
            raise PulseError(f"{path}: lists no recordings; a line is 'id path'")
        return anchored([Utterance(key, key, table[key]) for key in sorted(table)], path)
    files = {"recording": path} if path.is_file() else find_audio(path)
    return [Utterance(key, key, scp_value(files[key], links)) for key in sorted(files)]


def with_references(
    noisy: Sequence[Utterance], clean: Path, links: Path | None = None
) -> list[Utterance]:
    """Give each recording the clean one of the same name."""
    references = {u.recording: u.source for u in read_input(clean, links=links)}
    if missing := sorted({u.source for u in noisy if u.recording not in references}):
        raise PulseError(
            f"{clean}: no reference for {some(missing)}; give each the name and subfolder "
            "of its noisy recording"
        )
    if spare := sorted(set(references) - {u.recording for u in noisy}):
        logger.warning("%s: not used, as no noisy recording has the name: %s", clean, some(spare))
    return [replace(u, reference=references[u.recording]) for u in noisy]


def caller_folder() -> Path:
    """The working folder or, under run.sh, the one that it was called from."""
    return Path(os.environ.get("PULSE_CALLER", "."))


def anchored(utterances: Sequence[Utterance], table: Path) -> list[Utterance]:
    """Find what the relative paths of someone else's wav.scp are relative to.

    The working folder is tried first, as Kaldi would, and then the folders that hold the table.
    """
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
