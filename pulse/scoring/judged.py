"""Found events beside labelled ones, and the scenes among them that a report shows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pulse.audio.reader import open_audio
from pulse.scoring.event_scores import Matching, Span, Stretch, joined, mistakes

#: Start and end in seconds, and the lowest and highest frequency in Hz. The confidence may follow.
Box = Sequence[float]
_FALSE_SHOWN, _MISSED_SHOWN = 3, 2
# In segments, which last a second for speech and birds.
_SCENE_LENGTH = 4


@dataclass(frozen=True)
class Judged:
    """A stretch of a recording. Times count from the recording's start."""

    name: str
    #: Files that hold the stretch, one after the other, and the time at which they begin.
    sources: list[str]
    begin: float
    labelled: list[Span]
    found: list[Box]

    @property
    def stretch(self) -> Stretch:
        begin = self.begin
        labelled = [(start - begin, end - begin) for start, end in self.labelled]
        return labelled, [(box[0] - begin, box[1] - begin, box[4]) for box in self.found]


@dataclass(frozen=True)
class Scene(Judged):
    """The part from `start` to `end`."""

    title: str
    note: str
    start: float
    end: float
    mistake: Span | None

    def below(self, folder: Path) -> "Scene":
        return replace(self, sources=[str(folder / source) for source in self.sources])

    def load(self, most_samples: int) -> tuple[np.ndarray, int]:
        """The mean of the channels, and its sample rate."""
        parts, time = [], self.begin
        for source in self.sources:
            with open_audio(Path(source)) as reader:
                first, stop = (round((t - time) * reader.rate) for t in (self.start, self.end))
                parts.append(reader.read(max(0, first), min(stop, first + most_samples)).mean(1))
                time += reader.frames / reader.rate
        return np.concatenate(parts), reader.rate


def scenes(judged: Sequence[Judged], matching: Matching, threshold: float) -> list[Scene]:
    """The most confident right event, the most confident false ones, and the longest misses."""
    right, false, missed = (list[tuple[float, Span, Judged]]() for _ in range(3))
    for part in judged:
        labelled = joined(part.labelled, matching.gap) if matching.gap else sorted(part.labelled)
        part = replace(part, labelled=labelled, found=[b for b in part.found if b[4] >= threshold])
        lost, wrong = map(set, mistakes(labelled, [(box[0], box[1]) for box in part.found]))
        missed += [(labelled[n][1] - labelled[n][0], labelled[n], part) for n in sorted(lost)]
        for place, box in enumerate(part.found):
            (false if place in wrong else right).append((box[4], (box[0], box[1]), part))
    return [
        _scene(
            part,
            title,
            note.format(value),
            span,
            _SCENE_LENGTH * matching.segment,
            own is not right,
        )
        for title, note, own, most in (
            ("Found", "confidence {:g}", right, 1),
            ("False event", "confidence {:g}", false, _FALSE_SHOWN),
            ("Missed", "lasts {:.3g} s", missed, _MISSED_SHOWN),
        )
        for value, span, part in sorted(own, key=lambda item: -item[0])[:most]
    ]


def _scene(part: Judged, title: str, note: str, span: Span, length: float, is_wrong: bool) -> Scene:
    start = max(part.begin, span[0] - length / 3)
    end = start + min(max(length, span[1] - start + length / 3), 3 * length)
    labelled = [label for label in part.labelled if label[1] >= start and label[0] <= end]
    found = [box for box in part.found if box[1] >= start and box[0] <= end]
    note, mistake = f"{span[0]:.2f} to {span[1]:.2f} s; {note}", span if is_wrong else None
    return Scene(
        part.name, part.sources, part.begin, labelled, found, title, note, start, end, mistake
    )
