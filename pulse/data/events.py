"""Turn long recordings and their event labels into noisy and noise-only segments."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pulse.audio.folders import find_audio
from pulse.config.scale import USUAL_FRAME
from pulse.data.datadir import Utterance, scp_value
from pulse.errors import PulseError
from pulse.labels.classes import (
    describe_classes,
    doubt_noes,
    drop_false_classes,
    heed_denials,
    meaning_of,
    wanted_classes,
)
from pulse.labels.content import Event, Meaning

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


def segments_from_events(
    recordings: Path,
    labels: Path,
    options: EventOptions,
    links: Path,
    targets: dict[str, list[Span]] | None = None,
) -> tuple[list[Utterance], list[Utterance]]:
    """The stretches round the target events, and the gaps between them and the unsure ones.

    The times of each recording's target events go to `targets`, if that is given.
    """
    files = find_audio(recordings)
    # Stage 0 imports this module with or without labels, and numpy is slow to import.
    from pulse.labels.labelled import read_labelled

    labelled = read_labelled(
        recordings, files, labels, options.label_column, options.columns, options.targets
    )
    rows = [row for found in labelled.events.values() for row in found]
    wanted = wanted_classes([event for _, event in rows], options.targets, labels)
    if wanted:
        drop_false_classes(labelled.events, wanted)
    else:
        doubt_noes(labelled.events)
    heed_denials(labelled.events)
    rows = [row for found in labelled.events.values() for row in found]
    describe_classes(rows, wanted)
    pace = (options.frame_seconds or _measured_frame(files, links)) / USUAL_FRAME
    margin = MARGIN_SECONDS * pace if options.margin is None else options.margin
    gap = SHORTEST_GAP_SECONDS * pace
    noisy: list[Utterance] = []
    noise: list[Utterance] = []
    for recording, path in files.items():
        if recording not in labelled.events and not options.unlabelled_is_noise:
            logger.warning(
                "%s: no label mentions it, so it is left out; if such recordings hold only "
                "noise, pass '--unlabelled noise'",
                path,
            )
            continue
        source = scp_value(path, links)
        if not (length := labelled.length(recording)):
            noisy.append(Utterance(recording, recording, source))  # Validation reports it.
            continue
        events = [event for _, event in labelled.events.get(recording, [])]
        events = [event for event in events if meaning_of(event, wanted) is not Meaning.NO_EVENT]
        if _fit_recording(events, seconds := length[0], path):
            sure = [event for event in events if meaning_of(event, wanted) is Meaning.EVENT]
            no_noise = events + labelled.run_into(recording)
            gaps = _gaps(_stretches(no_noise, margin, gap, seconds), gap, seconds)
            noisy += _utterances(recording, source, _stretches(sure, margin, gap, seconds))
            noise += _utterances(recording, source, gaps)
            if targets is not None:
                targets[recording] = [(event.start, event.end) for event in sure]
    if not any(meaning_of(event, wanted) is Meaning.EVENT for _, event in rows):
        raise PulseError(f"{labels}: no row is a sure event; name a class with --target to use it")
    if not noisy:
        raise PulseError(f"{labels}: no event lies inside any recording; check the times")
    logger.info(
        "The labels give %.2f minutes of noisy audio and %.2f of noise, in gaps of %.3g s or more",
        *(sum((u.end or 0) - u.start for u in part) / 60 for part in (noisy, noise)),
        gap,
    )
    return noisy, noise


def _measured_frame(files: dict[str, Path], links: Path) -> float:
    from pulse.data.survey import survey

    return survey([Utterance(k, k, scp_value(p, links)) for k, p in files.items()]).frame_seconds


def _fit_recording(events: list[Event], seconds: float, path: Path) -> bool:
    """False if no event is inside it: then the times are wrong, and show nothing to be noise."""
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
