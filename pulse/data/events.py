"""Turn long recordings and their event labels into noisy and noise-only segments."""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from pulse.data.datadir import Utterance, scp_value
from pulse.errors import PulseError, did_you_mean, some
from pulse.io.audio import open_audio
from pulse.io.folders import AUDIO_SUFFIXES, find_audio, is_audio, walk
from pulse.io.labels import Event, NotLabels, read_labels

logger = logging.getLogger(__name__)
_LABEL_SUFFIXES = (".txt", ".tsv", ".csv", ".rttm", ".lab", ".tab", ".labels", "")
_SHORTEST_GAP_SECONDS = 0.25
Span = tuple[float, float]


@dataclass(frozen=True)
class EventOptions:
    #: Classes to keep; none means all.
    targets: Sequence[str] = ()
    #: Seconds on each side of an event that are never taken as noise.
    margin: float = 0.5
    #: Whether a recording that no label mentions is noise. If not, it is left out.
    unlabelled_is_noise: bool = False
    label_column: str | None = None


def segments_from_events(
    recordings: Path, labels: Path, options: EventOptions, links: Path
) -> tuple[list[Utterance], list[Utterance]]:
    """The stretches round the target events, and the gaps between them."""
    files = find_audio(recordings)
    events = _read_events(labels, _RecordingIndex(recordings, files), options.label_column)
    events = _keep_targets(events, options.targets, labels)
    noisy: list[Utterance] = []
    noise: list[Utterance] = []
    for recording, path in files.items():
        if recording not in events and not options.unlabelled_is_noise:
            logger.warning(
                "%s: no label mentions it, so it is left out; if such recordings hold only "
                "noise, pass '--unlabelled noise'",
                path,
            )
            continue
        source = scp_value(path, links)
        seconds = _header_seconds(source)
        if seconds is None:
            noisy.append(Utterance(recording, recording, source))  # Validation reports it.
            continue
        stretches = _stretches(events.get(recording, []), options.margin, seconds, path)
        noisy += _utterances(recording, source, stretches)
        noise += _utterances(recording, source, _gaps(stretches, seconds))
    if not noisy:
        raise PulseError(f"{labels}: no event lies inside any recording; check the times")
    return noisy, noise


def _header_seconds(source: str) -> float | None:
    try:
        with open_audio(source) as reader:
            return reader.frames / reader.rate
    except PulseError:
        return None


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip()


class _RecordingIndex:
    """Finds a recording by however much of its path a label file gives."""

    def __init__(self, folder: Path, files: dict[str, Path]) -> None:
        self.folder, self.files = folder, files
        self._by_ending: dict[tuple[str, ...], set[str]] = defaultdict(set)
        for recording, path in files.items():
            *parents, name = map(_folded, path.relative_to(folder).parts)
            stem = PurePosixPath(name).stem
            # RTTM cannot hold a space, so its writers put an underscore.
            for last in (name, stem, stem.replace(" ", "_")):
                parts = ("", *parents, last)
                for first in range(len(parts)):
                    self._by_ending[parts[first:]].add(recording)

    def find(self, name: str, labels: Path) -> str | None:
        path = PurePosixPath(_folded(name).replace("\\", "/"))
        forms = [path, path.with_suffix("")] if path.suffix in AUDIO_SUFFIXES else [path]
        for form in forms:
            parts = ("", *form.parts)
            for first in range(len(parts)):
                matches = sorted(self._by_ending.get(parts[first:], ()))
                if len(matches) > 1:
                    raise PulseError(
                        f"{labels}: '{name}' could be {some([self.files[m] for m in matches])}; "
                        "give its subfolder too"
                    )
                if matches:
                    return matches[0]
        return None

    def find_for(self, label_file: Path, relative: Path) -> str | None:
        """The recording that `take.Table.1.selections.txt` or `take_labels.txt` is named for."""
        name = relative.as_posix()
        while not (recording := self.find(name, label_file)):
            name, cuts = re.subn(
                r"(\.[^./]*|[ _-](labels?|annotations?|events))$", "", name, flags=re.I
            )
            if not cuts:
                break
        return recording


def _label_files(labels: Path) -> list[Path]:
    if not labels.is_dir():
        return [labels]
    return [p for p in walk(labels) if p.suffix.lower() in _LABEL_SUFFIXES and not is_audio(p)]


def _read_events(
    labels: Path, index: _RecordingIndex, label_column: str | None
) -> dict[str, list[Event]]:
    events: dict[str, list[Event]] = {}
    files = _label_files(labels)
    for file in files:
        named_for = index.find_for(
            file, file.relative_to(labels if labels.is_dir() else file.parent)
        )
        try:
            content = read_labels(file, label_column)
        except NotLabels as error:
            if named_for or len(files) == 1:
                raise
            logger.warning("passed over %s", error)
            continue
        if not named_for and len(files) == len(index.files) == 1:
            (named_for,) = index.files
        if named_for and content.events == {None: []}:
            logger.warning("%s: has no events, so all of its recording is taken as noise", file)
        for name, found in content.events.items():
            if recording := index.find(name, file) if name else named_for:
                events.setdefault(recording, []).extend(found)
            else:
                logger.warning(
                    "%s: no recording in %s is named like '%s', so its %d events are left out",
                    *(file, index.folder, name or file.name, len(found)),
                )
    if not events:
        raise PulseError(
            f"{labels}: no labels match a recording in {index.folder}; name each label file "
            "after its recording, or give the table a filename column"
        )
    return events


def _keep_targets(
    events: dict[str, list[Event]], targets: Sequence[str], labels: Path
) -> dict[str, list[Event]]:
    classes = sorted({event.label for found in events.values() for event in found})
    known = set(map(_folded, classes))
    # A class name may itself hold a comma.
    wanted = {
        _folded(part)
        for target in targets
        for part in ([target] if _folded(target) in known else target.split(","))
    }
    for target in sorted(wanted - known):
        hint = did_you_mean(target, known) or f"; its classes are {some(classes, 20)}"
        raise PulseError(f"{labels}: no event has the class '{target}'{hint}")
    return {
        recording: [event for event in found if not wanted or _folded(event.label) in wanted]
        for recording, found in events.items()
    }


def _stretches(events: list[Event], margin: float, seconds: float, path: Path) -> list[Span]:
    if late := sum(event.start >= seconds for event in events):
        logger.warning("%s: ends at %.2f s; %d later events are left out", path, seconds, late)
    merged: list[Span] = []
    for event in sorted((e for e in events if e.start < seconds), key=lambda e: e.start):
        start, end = max(0.0, event.start - margin), min(seconds, event.end + margin)
        if merged and start < merged[-1][1] + _SHORTEST_GAP_SECONDS:
            start, earlier_end = merged.pop()
            end = max(end, earlier_end)
        merged.append((start, end))
    return [(start, end) for start, end in merged if end > start]


def _gaps(stretches: list[Span], seconds: float) -> Iterator[Span]:
    edges = [0.0, *(edge for stretch in stretches for edge in stretch), seconds]
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        if end - start >= _SHORTEST_GAP_SECONDS or not stretches:
            yield start, end


def _utterances(recording: str, source: str, spans: Iterable[Span]) -> list[Utterance]:
    return [
        Utterance(f"{recording}-{round(1000 * start):09d}", recording, source, start, end)
        for start, end in spans
    ]
