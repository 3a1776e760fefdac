"""Tags from a folder for each class."""

import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from pulse.errors import PulseError, some
from pulse.labels.content import (
    Labels,
    Meaning,
    classes_in,
    tag_event,
)
from pulse.labels.splits import FOLD, split_named


def read_class_folders(folder: Path, files: Mapping[str, Path]) -> Labels:
    """Each folder on a file's path is a tag. The events are by recording, not by name."""
    labels = Labels(form="a folder for each class")
    for recording, path in files.items():
        names = path.relative_to(folder).parts[:-1]
        cells = {}
        for name in names:
            if split_named(name) or re.fullmatch(r"fold[ _-]?\d+", name, re.I):
                cells["split" if split_named(name) else FOLD] = name
        tags = [tag for name in names if name not in cells.values() for tag in classes_in(name)]
        if events := [tag_event(tag) for tag in tags]:
            if events[0].meaning is not Meaning.EVENT:
                # The folders within "noise" are kinds of noise.
                events = [replace(event, meaning=events[0].meaning) for event in events]
            labels.events[recording], labels.rows[recording] = events, [cells]
    if not labels.events:
        raise PulseError(
            f"{folder}: has no folder for each class, only {some([p.name for p in files.values()])}"
            "; give --labels too, or give the folder as --noisy"
        )
    _share_tags_of_copies(labels, files)
    return labels


def _share_tags_of_copies(labels: Labels, files: Mapping[str, Path]) -> None:
    """A file with two classes lies in both folders."""
    alike, copies = defaultdict(list), defaultdict(list)
    for recording, path in files.items():
        if recording in labels.events and path.is_file() and os.access(path, os.R_OK):
            alike[path.name, path.stat().st_size].append(recording)
    for key, group in alike.items():
        for recording in group if len(group) > 1 else ():
            copies[key, _checksum(files[recording])].append(recording)
    for group in copies.values():
        events = dict.fromkeys(event for recording in group for event in labels.events[recording])
        labels.events |= {recording: list(events) for recording in group}


def _checksum(path: Path) -> bytes:
    """Of the start, since recorders give long files the same name and size."""
    with path.open("rb") as stream:
        return hashlib.sha256(stream.read(1 << 20)).digest()
