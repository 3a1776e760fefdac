"""Read a file or folder of labels, and put each event on its recording."""

import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import pairwise
from pathlib import Path

from pulse.audio.folders import is_audio, walk
from pulse.audio.reader import open_audio
from pulse.audio.sources import STANDARD_STREAM
from pulse.errors import PulseError, some
from pulse.labels import read_labels
from pulse.labels.agreement import check_rate
from pulse.labels.class_folders import read_class_folders
from pulse.labels.content import WHOLE, Event, Expected, Labels, Meaning, NotLabels, folded
from pulse.labels.matching import Mention, RecordingIndex

logger = logging.getLogger(__name__)
_SUFFIXES = (*".txt .tsv .csv .rttm .lab .tab .labels .textgrid .svl .ann".split(), "")
_UNREAD_SUFFIXES = ".xlsx .xls .ods .eaf .json .jams .mat .sv .phn .wrd .ctm .stm .srt .vtt".split()
_TOLERANCE_SECONDS = 0.01
# A cut clip may differ from its row by a codec's padding.
_CLIP_TOLERANCE_SECONDS = 0.1


@dataclass
class LabelledRecordings:
    files: Mapping[str, Path]
    #: By recording, each with its label file. A recording that no label mentions is missing.
    events: dict[str, list[tuple[Path, Event]]] = field(default_factory=dict)
    #: As in `Labels`, by recording.
    rows: dict[str, list[dict[str, str]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.length = cache(self._length)
        self._previous = {later: earlier for earlier, later in pairwise(self.files)}

    def run_into(self, recording: str) -> list[Event]:
        """What the events of the file before it may have left at its start."""
        before = self._previous.get(recording, "")
        events = [event for _, event in self.events.get(before, []) if event.may_run_on]
        if not events or not (length := self.length(before)):
            return []
        return [
            Event(0, round(event.end - length[0], 6), f"{event.label}?", Meaning.UNSURE)
            for event in events
            if event.start < length[0] < event.end - _TOLERANCE_SECONDS
        ]

    def _length(self, recording: str) -> tuple[float, int] | None:
        """Seconds and rate; None if it is unreadable, which the check of the sets reports."""
        try:
            with open_audio(self.files[recording]) as reader:
                return reader.frames / reader.rate, reader.rate
        except PulseError:
            return None


def read_labelled(
    folder: Path,
    files: Mapping[str, Path],
    labels: Path | None,
    label_column: str | None,
    columns: str | None,
    targets: Collection[str],
) -> LabelledRecordings:
    """With no `labels`, the folders are the classes."""
    if labels is None:
        return _by_folder(folder, files)
    index = RecordingIndex(folder, files, labels)
    expected = Expected([path.absolute() for path in files.values()], targets)
    contents = dict(_read_files(labels, index, label_column, columns, expected))
    if not contents and labels.resolve() == folder.resolve():
        return _by_folder(folder, files)
    for (form, used), count in Counter((c.form, c.columns) for c in contents.values()).items():
        logger.info("Labels: %s, %d file%s%s", form, count, "s" * (count > 1), used and f": {used}")
    mentions = {
        Mention(file, name): events
        for file, content in contents.items()
        for name, events in content.events.items()
    }
    ends = [Mention(m.file, e.runs_into) for m in mentions for e in mentions[m] if e.runs_into]
    found = index.match(dict.fromkeys([*mentions, *ends]))
    if (
        not found
        and len(files) == len(mentions) == 1
        and (only := next(iter(mentions))).name is None
        # One that has the recording's name, and still does not fit, is another site's.
        and not index.is_named_for_one(only.file)
    ):
        found[only] = next(iter(files))
        logger.warning(
            "%s: is not named after %s, but is taken for its labels", only.file, *files.values()
        )
    result, strays = LabelledRecordings(files), defaultdict(list)
    for mention, events in mentions.items():
        if recording := found.get(mention):
            if not events and mention.name is None:
                logger.warning(
                    "%s: has no events, so all of its recording is taken as noise", mention.file
                )
            rows = contents[mention.file].rows.get(mention.name, [])
            if contents[mention.file].in_samples and (length := result.length(recording)):
                check_rate(mention.file, events, [] if columns else rows, *length)
                events = [
                    replace(e, start=e.start / length[1], end=e.end / length[1]) for e in events
                ]
            result.events.setdefault(recording, [])
            result.rows.setdefault(recording, []).extend(rows)
        else:
            strays[mention.file].append(mention)
        for event in events:
            last = found.get(Mention(mention.file, event.runs_into)) if event.runs_into else None
            for key, part in _spread(event, recording, last, result):
                result.events.setdefault(key, []).append((mention.file, part))
    for file, lost in strays.items():
        logger.warning(
            "%s: no recording in %s is named like %s, so %d labels are left out",
            *(file, folder, some([f"'{m.name or file.name}'" for m in lost])),
            sum(len(mentions[mention]) for mention in lost),
        )
    if not result.events:
        raise PulseError(
            f"{labels}: no labels match a recording in {folder}; name each label file "
            "after its recording, or give the table a filename column"
        )
    _tag_cut_clips(result, {file for file, own in contents.items() if None not in own.events})
    for own in result.events.values():
        # The times of a class say more than its tag.
        timed = {folded(e.label) for _, e in own if not e.is_tag and e.meaning is Meaning.EVENT}
        own[:] = [(f, e) for f, e in own if not (e.is_tag and timed & e.names)]
    return result


def _by_folder(folder: Path, files: Mapping[str, Path]) -> LabelledRecordings:
    labels = read_class_folders(folder, files)
    logger.info("Labels: %s", labels.form)
    events = {str(key): [(folder, event) for event in own] for key, own in labels.events.items()}
    return LabelledRecordings(files, events, {str(key): own for key, own in labels.rows.items()})


def _tag_cut_clips(labelled: LabelledRecordings, tables: set[Path]) -> None:
    """Times that say where a clip was cut from its source say nothing of the clip."""
    spans: dict[Path, list[tuple[str, Event, float]]] = defaultdict(list)
    for recording, own in labelled.events.items():
        for file, event in own:
            is_plain = not (event.is_tag or event.runs_into or event.may_run_on)
            if is_plain and (length := labelled.length(recording)):
                spans[file].append((recording, event, length[0]))
    for file, rows in spans.items():
        late = {key for key, e, seconds in rows if e.end > seconds + _CLIP_TOLERANCE_SECONDS}
        fitting = [
            (key, e) for key, e, s in rows if abs(e.end - e.start - s) < _CLIP_TOLERANCE_SECONDS
        ]
        cut = {key for key, e in fitting if key in late and e.start > 0}
        every = {key for key, _, _ in rows}
        has_one_span = len({(key, e.start, e.end) for key, e, _ in rows}) == len(every)
        if file in tables and (
            (cut and (has_one_span or 2 * len(fitting) > len(rows)))
            # Clips that were cut with a margin, or padded since.
            or (has_one_span and len(late) > 1 and 2 * len(late) >= len(every))
        ):
            cut = every
        if cut:
            logger.warning(
                "%s: its times do not fit in %s, so they are taken for times in a source "
                "recording, and the classes for tags of %d whole clips",
                *(file, some([labelled.files[key].name for key in sorted(late & cut)]), len(cut)),
            )
        for key in cut:
            labelled.events[key] = [
                (f, replace(e, start=0, end=WHOLE) if f == file else e)
                for f, e in labelled.events[key]
            ]


def _read_files(
    labels: Path,
    index: RecordingIndex,
    label_column: str | None,
    columns: str | None,
    expected: Expected,
) -> Iterator[tuple[Path, Labels]]:
    files = [labels]
    if str(labels) == STANDARD_STREAM and not labels.exists():
        files = [Path("/dev/stdin")]
    elif labels.is_dir():
        every = list(walk(labels))
        files = [p for p in every if p.suffix.lower() in _SUFFIXES and not is_audio(p)]
        if unread := [p.name for p in every if p.suffix.lower() in _UNREAD_SUFFIXES]:
            logger.warning(
                "%s: not read; if these are labels, save them as CSV: %s", labels, some(unread)
            )
    for file in files:
        try:
            yield file, read_labels(file, label_column, columns, expected)
        except NotLabels as error:
            if len(files) == 1 or index.is_named_for_one(file):
                raise
            logger.warning("passed over %s", error)


def _spread(
    event: Event, first: str | None, last: str | None, labelled: LabelledRecordings
) -> Iterator[tuple[str, Event]]:
    """The parts of an event that starts in the recording `first`, and may end in `last`."""
    length = labelled.length(first) if first and event.runs_into else None
    if first:
        yield (
            first,
            replace(event, end=max(event.start, min(event.end, length[0]))) if length else event,
        )
    if not last or last == first:
        return
    if not (first and length):
        yield last, Event(0, event.end - event.start, f"{event.label}?", Meaning.UNSURE)
        return
    left, files = event.end - length[0], labelled.files
    between = sorted(
        (path, key) for key, path in files.items() if files[first] < path < files[last]
    )
    whole = [(key, size[0]) for _, key in between if (size := labelled.length(key))]
    # Files that lie between the two belong to the sequence only if the event is long enough.
    if sum(seconds for _, seconds in whole) < left:
        for key, seconds in whole:
            yield key, replace(event, start=0, end=seconds)
            left -= seconds
    if left > _TOLERANCE_SECONDS:
        yield last, replace(event, start=0, end=round(left, 6))
