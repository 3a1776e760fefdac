"""Transcripts and event times, which only stage 5 reads.

They lie beside stage 0's data directories and are no part of their key, so correcting one
scores again and trains nothing again.
"""

import logging
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

from pulse.errors import PulseError
from pulse.io.kaldi_tables import read_table, write_table
from pulse.io.versioned import read_json, write_json

logger = logging.getLogger(__name__)
Span = tuple[float, float]
_FOLDER, _EVENTS = "annotations", "events.json"


def read_text(place: Path) -> dict[str, str]:
    """The Kaldi `text` in a folder or beside a wav.scp, less placeholders and empty lines."""
    table = (place.parent if place.suffix == ".scp" else place) / "text"
    if not table.is_file():
        return {}
    # Training needs no transcripts, so a bad table must not stop it.
    try:
        return {key: words for key, words in read_table(table, []).items() if words != "<unk>"}
    except PulseError as error:
        logger.warning("passed over %s", error)
        return {}


def stage_text(staging: Path, name: str, text: Mapping[str, str]) -> None:
    """For a set whose data directory is still to be written."""
    write_table(staging / _FOLDER / name / "text", text)


def stage_events(staging: Path, events: Mapping[str, Sequence[Span]]) -> None:
    write_json(staging / _EVENTS, {"events": events})


def keep_annotations(staging: Path, data: Path) -> None:
    shutil.rmtree(data / _FOLDER, ignore_errors=True)
    for folder in staging.rglob("*_noisy"):
        if text := read_text(folder):
            write_table(data / _FOLDER / folder.name / "text", text)
    if (staging / _EVENTS).exists():
        write_json(data / _FOLDER / _EVENTS, read_json(staging / _EVENTS))


def kept_text(data: Path, name: str) -> dict[str, str]:
    return read_text(data / _FOLDER / name)


def kept_events(data: Path) -> dict[str, list[Span]]:
    """The labelled events of each recording."""
    path = data / _FOLDER / _EVENTS
    events = read_json(path)["events"] if path.exists() else {}
    return {key: [(start, end) for start, end in spans] for key, spans in events.items()}
