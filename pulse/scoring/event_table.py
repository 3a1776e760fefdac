"""Score a table from `pulse detect` against the user's labels."""

import csv
import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pulse.audio.folders import find_audio
from pulse.data.events import EventOptions
from pulse.errors import PulseError, some
from pulse.inference.sound_tables import Recording
from pulse.io.files import write_json, write_text
from pulse.io.text import parse_number, read_lines
from pulse.labels.classes import describe_classes, heed_denials, meaning_of, wanted_classes
from pulse.labels.content import Event, Meaning
from pulse.labels.labelled import read_labelled
from pulse.scoring.event_scores import Matching, mistakes, score_events
from pulse.scoring.judged import Box, Judged, scenes
from pulse.scoring.result_files import RESULT_FILES
from pulse.scoring.tables import results_markdown
from pulse.scoring.user_files import make_way

logger = logging.getLogger(__name__)
_NUMBERS = ("start", "end", "low_hz", "high_hz", "confidence")


def read_event_table(path: Path) -> dict[str, list[Box]]:
    """By the cell that names the recording."""
    rows = csv.DictReader(f"{line}\n" for line in read_lines(path))
    found: dict[str, list[Box]] = defaultdict(list)
    try:
        if not {"file", *_NUMBERS} <= set(rows.fieldnames or ()):
            raise PulseError(f"{path}: not a table from pulse detect; give its OUT.csv")
        for row in rows:
            numbers = [parse_number(row[column] or "") for column in _NUMBERS]
            box = [x for x in numbers if x is not None and math.isfinite(x)]
            if len(box) < len(_NUMBERS) or not 0 <= box[0] <= box[1]:
                raise PulseError(f"{path}:{rows.line_num}: not an event; correct its numbers")
            found[row["file"]].append(box)
    except csv.Error as error:
        raise PulseError(f"{path}:{rows.line_num}: {error}; give a CSV file") from error
    return dict(found)


def judge_table(table: Path, folder: Path, labels: Path, options: EventOptions) -> list[Judged]:
    """Only the folder tells a recording with no events from one that was not looked at."""
    found, files = read_event_table(table), find_audio(folder)
    recordings = {key: Recording(f.relative_to(folder).as_posix(), f) for key, f in files.items()}
    if strays := sorted(set(found) - {recording.cell for recording in recordings.values()}):
        raise PulseError(f"{folder}: lacks {some(strays)}; give the folder that {table} is of")
    reading = options.label_column, options.columns, options.targets
    events = read_labelled(folder, files, labels, *reading).events
    every = [event for own in events.values() for _, event in own]
    if all(event.is_tag for event in every):
        raise PulseError(f"{labels}: has no times, so events cannot be scored against it")
    wanted = wanted_classes(every, options.targets, labels, "--label-column names another column")
    heed_denials(events)
    describe_classes([row for own in events.values() for row in own], wanted)
    judged, left_out = [], []
    for key, recording in recordings.items():
        own = [e for _, e in events.get(key, []) if meaning_of(e, wanted) is not Meaning.NO_EVENT]
        if (key in events or options.unlabelled_is_noise) and not any(e.is_tag for e in own):
            judged.append(_judged(recording, own, wanted, found.get(recording.cell, [])))
        else:
            left_out.append(recording.name)
    if left_out:
        logger.warning(
            "%s: no label gives times for them, so they are not scored; if such recordings hold "
            "only noise, pass '--unlabelled noise'",
            some(left_out),
        )
    return judged


def _judged(
    recording: Recording, events: Sequence[Event], wanted: set[str], found: Sequence[Box]
) -> Judged:
    """A detection that matches no label, and lies in an unsure one, is neither right nor false."""
    sure = sorted((e.start, e.end) for e in events if meaning_of(e, wanted) is Meaning.EVENT)
    unsure = [event for event in events if meaning_of(event, wanted) is Meaning.UNSURE]
    _, false = mistakes(sure, [(box[0], box[1]) for box in found])
    excused = {n for n in false if any(e.start <= sum(found[n][:2]) / 2 <= e.end for e in unsure)}
    kept = [box for place, box in enumerate(found) if place not in excused]
    return Judged(recording.name, [str(recording.source)], 0.0, sure, kept)


def score_table(
    name: str, judged: Sequence[Judged], gap: float, out: Path | None
) -> dict[str, Any]:
    """Every row counts. The results go to the folder `out`, if there is one."""
    scores = score_events([part.stretch for part in judged], Matching(gap), 0)
    results = {"name": name, "events": scores | {"scope": f"On {len(judged)} recordings."}}
    if out:
        # matplotlib is slow to import.
        from pulse.scoring.report import events_html

        json_file, markdown, report = (out / file for file in RESULT_FILES)
        make_way(json_file, markdown, report)
        write_json(json_file, results)
        write_text(markdown, results_markdown(results))
        write_text(report, events_html(results, scenes(judged, Matching(gap), 0)))
    return results
