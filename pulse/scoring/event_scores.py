"""Precision, recall and F1 of detected events, in three ways that DCASE's tasks use, and by frame.

By overlap is its few-shot bioacoustic task's; by edges and by segment are sed_eval's event-based
and segment-based measures (Mesaros et al. 2016).
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

Span = tuple[float, float]
#: The labelled events of one stretch of audio, and the detected ones with their confidences.
Stretch = tuple[Sequence[Span], Sequence[tuple[float, float, float]]]
Fits = Callable[[np.ndarray, np.ndarray], np.ndarray]
Round = Callable[[float], int]
_OFFSET_SHARE, _LEAST_OVERLAP = 0.2, 0.3
_THRESHOLDS = [tenths / 10 for tenths in range(1, 10)]
_FRAMES_A_SEGMENT, _LABELS_AT_ONCE = 100, 256


@dataclass(frozen=True)
class Matching:
    """In seconds."""

    #: Labels that lie closer than this are one event, as detections are. 0 joins none.
    gap: float
    #: How far an onset may be off; an offset may be off by that, or by a fifth of the event.
    collar: float = 0.2
    segment: float = 1.0


def joined(spans: Iterable[Span], gap: float) -> list[Span]:
    events: list[Span] = []
    for start, end in sorted(spans):
        if events and start - events[-1][1] < gap:
            start, end = events[-1][0], max(end, events.pop()[1])
        events.append((start, end))
    return events


def within(spans: Iterable[Span], first: float, last: float) -> list[Span]:
    """Their parts between those times."""
    return [
        (max(start, first), min(end, last)) for start, end in spans if start < last and end > first
    ]


def score_events(
    stretches: Sequence[Stretch], matching: Matching, threshold: float
) -> dict[str, Any]:
    """The figures at `threshold`, and the F1 by overlap that other thresholds would give."""
    others = {f"{value:g}": overlap_f1(stretches, matching.gap, value) for value in _THRESHOLDS}
    scores = _scores(stretches, matching, threshold)
    return {**vars(matching), "threshold": threshold, **scores, "thresholds": others}


def overlap_f1(stretches: Sequence[Stretch], gap: float, threshold: float) -> float | None:
    counts = sum((_counts(*_spans(s, gap, threshold), _overlap) for s in stretches), np.zeros(3))
    return _figures(*counts.tolist())["f1"]


def mistakes(labelled: Sequence[Span], detected: Sequence[Span]) -> tuple[list[int], list[int]]:
    """The places of the missed labels and of the false detections, by overlap."""
    partners = _partners(labelled, detected, _overlap)
    false = np.setdiff1d(np.arange(len(detected)), partners)
    return np.flatnonzero(partners < 0).tolist(), false.tolist()


def _spans(stretch: Stretch, gap: float, threshold: float) -> tuple[list[Span], list[Span]]:
    labels, detections = stretch
    detected = [(start, end) for start, end, sure in detections if sure >= threshold]
    return joined(labels, gap) if gap else sorted(labels), detected


def _scores(stretches: Sequence[Stretch], matching: Matching, threshold: float) -> dict[str, Any]:
    counts = {way: np.zeros(3, int) for way in ("overlap", "edges", "segments", "frames")}
    edges, frame = (
        partial(_edges_agree, collar=matching.collar),
        matching.segment / _FRAMES_A_SEGMENT,
    )
    for stretch in stretches:
        spans = _spans(stretch, matching.gap, threshold)
        counts["overlap"] += _counts(*spans, _overlap)
        counts["edges"] += _counts(*spans, edges, matching.collar)
        counts["segments"] += _shared(*spans, matching.segment, math.floor, math.ceil)
        counts["frames"] += _shared(*spans, frame, round, round)
    return {way: _figures(*own.tolist()) for way, own in counts.items()}


def _overlap(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    earlier, later = np.minimum(truth, found), np.maximum(truth, found)
    shared, spanned = earlier[..., 1] - later[..., 0], later[..., 1] - earlier[..., 0]
    # A label that marks an instant need only lie in the detection.
    return shared >= _LEAST_OVERLAP * spanned * (truth[..., 1] > truth[..., 0])


def _edges_agree(truth: np.ndarray, found: np.ndarray, collar: float) -> np.ndarray:
    onset, offset = np.moveaxis(np.abs(truth - found), 2, 0)
    slack = np.maximum(collar, _OFFSET_SHARE * (truth[..., 1] - truth[..., 0]))
    return (onset <= collar) & (offset <= slack)


def _counts(
    labelled: Sequence[Span], detected: Sequence[Span], fits: Fits, reach: float = 0
) -> np.ndarray:
    right = (_partners(labelled, detected, fits, reach) >= 0).sum()
    return np.array([right, len(labelled), len(detected)])


def _partners(
    labelled: Sequence[Span], detected: Sequence[Span], fits: Fits, reach: float = 0
) -> np.ndarray:
    """Each label's detection, or -1, for the most pairs. None fits from further than `reach`."""
    if not (len(labelled) and len(detected)):
        return np.full(len(labelled), -1)
    truth, found, pairs = np.array(labelled), np.array(detected), []
    # An hour can hold too many calls to compare each with each.
    for first in range(0, len(truth), _LABELS_AT_ONCE):
        part = truth[first : first + _LABELS_AT_ONCE]
        is_near = (found[:, 1] >= part.min() - reach) & (found[:, 0] <= part.max() + reach)
        rows, columns = np.nonzero(fits(part[:, None], found[None, is_near]))
        pairs.append((first + rows, np.flatnonzero(is_near)[columns]))
    rows, columns = np.concatenate(pairs, 1).astype(np.int32)
    graph = csr_array((np.ones(len(rows), bool), (rows, columns)), (len(truth), len(found)))
    return maximum_bipartite_matching(graph, "column")


def _shared(
    labelled: Sequence[Span], detected: Sequence[Span], size: float, down: Round, up: Round
) -> np.ndarray:
    """How many steps of that size hold both, a label, and a detection."""

    def covered(spans: Iterable[Span]) -> float:
        steps = joined(((down(start / size), up(end / size)) for start, end in spans), 0)
        return sum(stop - first for first, stop in steps)

    active, marked = covered(labelled), covered(detected)
    return np.array([active + marked - covered([*labelled, *detected]), active, marked], int)


def _figures(right: int, labelled: int, detected: int) -> dict[str, Any]:
    return {
        "labelled": labelled,
        "detected": detected,
        "precision": right / detected if detected else None,
        "recall": right / labelled if labelled else None,
        "f1": 2 * right / (labelled + detected) if labelled + detected else None,
    }
