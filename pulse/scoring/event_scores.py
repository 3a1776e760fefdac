"""Precision, recall and F1 of detected events, as DCASE defines them (Mesaros et al. 2016)."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

Span = tuple[float, float]
#: The labelled and the detected events of one stretch of audio.
Stretch = tuple[Sequence[Span], Sequence[Span]]
_OFFSET_SHARE = 0.2


@dataclass(frozen=True)
class Matching:
    """In seconds."""

    #: Labels that lie closer than this are one event, as detections are.
    gap: float
    #: How far an onset may be off; an offset may be off by that, or by a fifth of the event.
    collar: float
    segment: float


def joined(spans: Iterable[Span], gap: float) -> list[Span]:
    events: list[Span] = []
    for start, end in sorted(spans):
        if events and start - events[-1][1] <= gap:
            start, end = events[-1][0], max(end, events.pop()[1])
        events.append((start, end))
    return events


def score_events(stretches: Sequence[Stretch], matching: Matching) -> dict[str, Any]:
    by_event, by_segment = np.zeros((2, 3), int)
    for labels, detected in stretches:
        labelled = joined(labels, matching.gap)
        by_event += _matches(labelled, detected, matching.collar), len(labelled), len(detected)
        truth, found = (_segments(spans, matching.segment) for spans in (labelled, detected))
        by_segment += len(truth & found), len(truth), len(found)
    figures = {"events": _figures(*by_event.tolist()), "segments": _figures(*by_segment.tolist())}
    return vars(matching) | figures


def _matches(labelled: Sequence[Span], detected: Sequence[Span], collar: float) -> int:
    """The most pairs that can be made, with each event in one at most."""
    if not labelled or not detected:
        return 0
    truth, found = np.array(labelled)[:, None], np.array(detected)[None]
    onset, offset = np.moveaxis(np.abs(truth - found), 2, 0)
    slack = np.maximum(collar, _OFFSET_SHARE * (truth[..., 1] - truth[..., 0]))
    fits = csr_array((onset <= collar) & (offset <= slack))
    return int((maximum_bipartite_matching(fits) >= 0).sum())


def _segments(spans: Sequence[Span], size: float) -> set[int]:
    return {n for start, end in spans for n in range(int(start / size), math.ceil(end / size))}


def _figures(right: int, labelled: int, detected: int) -> dict[str, Any]:
    return {
        "labelled": labelled,
        "detected": detected,
        "precision": right / detected if detected else None,
        "recall": right / labelled if labelled else None,
        "f1": 2 * right / (labelled + detected) if labelled + detected else None,
    }
