"""What the labels tell a model of its events: their class, threshold and gap."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

from pulse.data.features import FeatureSet, TrainingData
from pulse.inference.calls import CallFinder, join_calls
from pulse.inference.detection import Criteria, Detection, pace
from pulse.inference.model import Model
from pulse.io.files import read_json
from pulse.recipe.dump_stage import LABELS
from pulse.scoring.event_scores import Span, joined, overlap_f1, within

logger = logging.getLogger(__name__)
# With fewer held-out events than the first, training clips are added. The second is the least.
_ENOUGH_EVENTS, _FEWEST_EVENTS, _MOST_CLIPS = 100, 30, 200
_GAPS = (0, 0.03, 0.06, 0.12, 0.25, 0.5, 1)
_THRESHOLDS = [twentieths / 20 for twentieths in range(6, 19)]
# A smaller gain in F1 may be chance, and is no reason to leave the defaults.
_LEAST_GAIN = 0.02
# The recordings are scored as one, in which they start so many seconds apart.
_APART = 1e7


def learn_criteria(model: Model, data: TrainingData) -> Criteria:
    path = data.noisy.folder.parent / LABELS
    labels = read_json(path) if path.exists() else {}
    criteria = Criteria(label=labels.get("target") or Criteria.label)
    if not (labels.get("events") and model.settings.net.single_calls):
        return criteria
    heard = _Heard(model, labels["events"])
    # Training never sees the times within a clip, so its clips can serve too.
    for sets in ((data.valid_noisy, data.valid_noise), (data.noisy, data.noise)):
        for clips in sets:
            heard.add(clips, min(1, _MOST_CLIPS / max(map(len, sets))))
        if len(marked := heard.labelled()) >= _ENOUGH_EVENTS:
            break
    if len(marked) < _FEWEST_EVENTS:
        logger.info("%d labelled events are too few to learn a threshold from", len(marked))
        return criteria
    found = {gap: heard.found(gap) for gap in (g * pace(1 / model.bin_hz) for g in _GAPS)}
    f1 = {
        (gap, threshold): overlap_f1([(marked, found[gap])], 0, threshold) or 0
        for gap, threshold in product(found, _THRESHOLDS)
    }
    good = [key for key in f1 if f1[key] >= max(f1.values()) - _LEAST_GAIN]
    gap, threshold = min(good, key=lambda key: (abs(key[1] - criteria.threshold), key[0]))
    logger.info(
        "On %d labelled events, a threshold of %g and a gap of %.3g s give an F1 of %.2f",
        *(len(marked), threshold, gap, f1[gap, threshold]),
    )
    return replace(criteria, threshold=threshold, gap=gap)


class _Heard:
    """Clips of the labelled recordings, and the calls in them."""

    def __init__(self, model: Model, events: Mapping[str, Sequence[Span]]) -> None:
        self._model, self._events = model, events
        self._starts = {name: number * _APART for number, name in enumerate(events)}
        self._clips: dict[str, list[Span]] = {name: [] for name in events}
        self._calls: list[Detection] = []

    def add(self, clips: FeatureSet, share: float) -> None:
        """The first of them, and not a spread, so that songs stay whole."""
        model = self._model
        for index, name in enumerate(clips.names[: round(share * len(clips))]):
            if not (origin := clips.origins.get(name)) or origin.recording not in self._events:
                continue
            own, spectrum = self._clips[origin.recording], clips.spectrum(index)
            # The last clip of a stretch may overlap the one before it.
            fresh = max(
                (end - origin.start for start, end in own if start <= origin.start), default=0
            )
            own.append((origin.start, origin.end))
            finder = CallFinder(model.frame_seconds, model.bin_hz)
            finder.add([model.all_scores(spectrum).events], [spectrum])
            shift = self._starts[origin.recording] + origin.start
            self._calls += (
                replace(call, start=shift + call.start, end=shift + call.end)
                for call in finder.events(origin.end - origin.start)
                if call.start >= fresh - model.frame_seconds
            )

    def labelled(self) -> list[Span]:
        return [
            (self._starts[name] + start, self._starts[name] + end)
            for name, clips in self._clips.items()
            for part in joined(clips, self._model.frame_seconds)
            for start, end in within(self._events[name], *part)
        ]

    def found(self, gap: float) -> list[tuple[float, float, float]]:
        songs = join_calls(sorted(self._calls, key=lambda call: call.start), gap)
        return [(song.start, song.end, song.confidence) for song in songs]
