"""Precision, recall and F1 of detected events, in three ways that DCASE's tasks use.

By overlap is its few-shot bioacoustic task's; by edges and by segment are sed_eval's event-based
and segment-based measures (Mesaros et al. 2016).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

Span = tuple[float, float]
#: The labelled events of one stretch of audio, and the detected ones with their confidences.
Stretch = tuple[Sequence[Span], Sequence[tuple[float, float, float]]]
_OFFSET_SHARE, _LEAST_OVERLAP = 0.2, 0.3
_THRESHOLDS = [tenths / 10 for tenths in range(1, 10)]


@dataclass(frozen=True)
class Matching:
    """In seconds."""

    #: Labels that lie closer than this are one event, as detections are.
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


def score_events(
    stretches: Sequence[Stretch], matching: Matching, threshold: float
) -> dict[str, Any]:
    """The figures at `threshold`, and the F1 by overlap that other thresholds would give."""
    scores = {value: _scores(stretches, matching, value) for value in (threshold, *_THRESHOLDS)}
    others = {f"{value:g}": scores[value]["overlap"]["f1"] for value in _THRESHOLDS}
    return {**vars(matching), "threshold": threshold, **scores[threshold], "thresholds": others}


def _scores(stretches: Sequence[Stretch], matching: Matching, threshold: float) -> dict[str, Any]:
    counts = {way: np.zeros(3, int) for way in ("overlap", "edges", "segments")}
    for labels, detections in stretches:
        labelled = joined(labels, matching.gap)
        detected = [(start, end) for start, end, sure in detections if sure >= threshold]
        truth, found = np.reshape(labelled, (-1, 1, 2)), np.reshape(detected, (1, -1, 2))
        for way, fits in (
            ("overlap", _overlap(truth, found)),
            ("edges", _edges_agree(truth, found, matching.collar)),
        ):
            counts[way] += _most_pairs(fits), len(labelled), len(detected)
        active, marked = (_segments(spans, matching.segment) for spans in (labelled, detected))
        counts["segments"] += len(active & marked), len(active), len(marked)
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


def _most_pairs(fits: np.ndarray) -> int:
    """With each event in one pair at most."""
    return int((maximum_bipartite_matching(csr_array(fits)) >= 0).sum()) if fits.any() else 0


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
