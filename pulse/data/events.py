"""Turn long recordings and their events or tags into noisy and noise-only segments."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pulse.audio.folders import find_audio
from pulse.config.scale import USUAL_FRAME
from pulse.data.datadir import Utterance, scp_value
from pulse.errors import PulseError, some
from pulse.labels.classes import (
    describe_classes,
    doubt_noes,
    drop_false_classes,
    heed_denials,
    meaning_of,
    wanted_classes,
)
from pulse.labels.content import Event, Meaning, folded
from pulse.labels.splits import chosen_splits, named_splits

logger = logging.getLogger(__name__)
# For a sound that has the usual frame.
MARGIN_SECONDS, SHORTEST_GAP_SECONDS = 0.5, 0.25
# Detectors work in windows of a few seconds, and the last may outlast the recording.
_OVERRUN_SECONDS = 5
Span = tuple[float, float]


@dataclass(frozen=True)
class EventOptions:
    #: Classes to keep; none means all.
    targets: Sequence[str] = ()
    #: Seconds on each side of an event that are never taken as noise; None suits the frame.
    margin: float | None = None
    #: Whether a recording that no label mentions is noise. If not, it is left out.
    unlabelled_is_noise: bool = False
    label_column: str | None = None
    #: Which column is which, as in "start,duration,label" or "start=Beginn,end=Ende".
    columns: str | None = None
    #: The margin and the shortest gap are in proportion to this. None measures the sound.
    frame_seconds: float | None = USUAL_FRAME
    #: The recordings to test on, as in "fold=5". None leaves it to a table of tags with splits.
    held_out: str | None = None


@dataclass
class FileLabels:
    """What the labels say of whole recordings."""

    #: The classes of each recording that has tags and no times.
    tags: dict[str, list[str]] = field(default_factory=dict)
    #: "valid" or "test", for those that are held out.
    splits: dict[str, str] = field(default_factory=dict)


def segments_from_events(
    recordings: Path,
    labels: Path | None,
    options: EventOptions,
    links: Path,
    targets: dict[str, list[Span]] | None = None,
    whole: FileLabels | None = None,
) -> tuple[list[Utterance], list[Utterance]]:
    """The stretches round the target events, and the gaps between them and the unsure ones.

    The times of each recording's target events go to `targets`, if that is given, and the rest to
    `whole`. With no `labels`, each folder is a class.
    """
    files = find_audio(recordings)
    # Stage 0 imports this module with or without labels, and numpy is slow to import.
    from pulse.labels.labelled import read_labelled

    labelled = read_labelled(
        recordings, files, labels, options.label_column, options.columns, options.targets
    )
    cure = "--label-column names another column" if labels else "these are folders; see --labels"
    labels, whole = labels or recordings, whole or FileLabels()
    rows = [row for found in labelled.events.values() for row in found]
    wanted = wanted_classes([event for _, event in rows], options.targets, labels, cure)
    if wanted:
        drop_false_classes(labelled.events, wanted)
    else:
        doubt_noes(labelled.events)
    heed_denials(labelled.events)
    rows = [row for found in labelled.events.values() for row in found]
    describe_classes(rows, wanted)
    has_times = not all(event.is_tag for _, event in rows)
    if options.held_out:
        whole.splits = chosen_splits(labelled.rows, options.held_out, labels)
    elif not has_times:
        whole.splits = named_splits(labelled.rows)
    frame = options.frame_seconds or (_measured_frame(files, links) if has_times else USUAL_FRAME)
    pace = frame / USUAL_FRAME
    margin = MARGIN_SECONDS * pace if options.margin is None else options.margin
    gap = SHORTEST_GAP_SECONDS * pace
    noisy: list[Utterance] = []
    noise: list[Utterance] = []
    outcomes = Counter[str]()
    unlabelled = [path for key, path in files.items() if key not in labelled.events]
    if unlabelled and not options.unlabelled_is_noise:
        logger.warning(
            "%s: no label mentions %s left out; if such recordings hold only noise, pass "
            "'--unlabelled noise'",
            *(some(unlabelled), "them, so they are" if unlabelled[1:] else "it, so it is"),
        )
        files = {key: path for key, path in files.items() if key in labelled.events}
    for recording, path in files.items():
        source = scp_value(path, links)
        if not (length := labelled.length(recording)):
            noisy.append(Utterance(recording, recording, source))  # Validation reports it.
            continue
        events = [event for _, event in labelled.events.get(recording, [])]
        if not has_times or any(event.is_tag for event in events):
            whole.tags[recording] = sorted({folded(e.label).rstrip(".") for e in events} - {""})
            outcomes[_outcome(events, wanted)] += 1
        events = [event for event in events if meaning_of(event, wanted) is not Meaning.NO_EVENT]
        if _fit_recording(events, seconds := length[0], path):
            sure = [event for event in events if meaning_of(event, wanted) is Meaning.EVENT]
            no_noise = events + labelled.run_into(recording)
            gaps = _gaps(_stretches(no_noise, margin, gap, seconds), gap, seconds)
            noisy += _utterances(recording, source, _stretches(sure, margin, gap, seconds))
            noise += _utterances(recording, source, gaps)
            if targets is not None and has_times and not any(e.is_tag for e in events):
                targets[recording] = [(event.start, event.end) for event in sure]
    if outcomes:
        logger.info("Whole files: %s", "; ".join(f"{n} {x}" for x, n in sorted(outcomes.items())))
    if not any(meaning_of(event, wanted) is Meaning.EVENT for _, event in rows):
        raise PulseError(f"{labels}: no row is a sure event; name a class with --target to use it")
    if not noisy:
        raise PulseError(f"{labels}: no event lies inside any recording; check the times")
    logger.info(
        "The labels give %.2f minutes of noisy audio and %.2f of noise%s",
        *(sum((u.end or 0) - u.start for u in part) / 60 for part in (noisy, noise)),
        f", in gaps of {gap:.3g} s or more" * has_times,
    )
    return noisy, noise


def _outcome(events: list[Event], wanted: set[str]) -> str:
    meanings = {meaning_of(event, wanted) for event in events}
    if Meaning.EVENT in meanings:
        return "noisy"
    if Meaning.UNSURE in meanings:
        return "unsure, and left out"
    return "noise, with other tags" if any(e.label for e in events) else "noise, with no tag"


def _measured_frame(files: dict[str, Path], links: Path) -> float:
    from pulse.data.survey import survey

    return survey([Utterance(k, k, scp_value(p, links)) for k, p in files.items()]).frame_seconds


def _fit_recording(events: list[Event], seconds: float, path: Path) -> bool:
    """False if no event is inside it: then the times are wrong, and show nothing to be noise."""
    events = [event for event in events if not event.is_tag]
    late = sum(event.start >= seconds for event in events)
    if events and late == len(events):
        logger.warning(
            "%s: ends at %.2f s, before any of its events, so it is left out", path, seconds
        )
        return False
    if late:
        logger.warning("%s: ends at %.2f s; %d later events are left out", path, seconds, late)
    elif (end := max((event.end for event in events), default=0)) > seconds + _OVERRUN_SECONDS:
        logger.warning(
            "%s: ends at %.2f s, but an event runs on to %g s; check which column is the end",
            *(path, seconds, end),
        )
    return True


def _stretches(events: list[Event], margin: float, gap: float, seconds: float) -> list[Span]:
    merged: list[Span] = []
    for event in sorted((e for e in events if e.start < seconds), key=lambda e: e.start):
        start, end = max(0.0, event.start - margin), min(seconds, event.end + margin)
        if merged and start < merged[-1][1] + gap:
            start, earlier_end = merged.pop()
            end = max(end, earlier_end)
        merged.append((start, end))
    return [(start, end) for start, end in merged if end > start]


def _gaps(stretches: list[Span], shortest: float, seconds: float) -> Iterator[Span]:
    edges = [0.0, *(edge for stretch in stretches for edge in stretch), seconds]
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        if end - start >= shortest or not stretches:
            yield start, end


def _utterances(recording: str, source: str, spans: Iterable[Span]) -> list[Utterance]:
    return [
        Utterance(f"{recording}-{round(1000 * start):09d}", recording, source, start, end)
        for start, end in spans
    ]
