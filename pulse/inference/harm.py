"""The check for harm: find where a model removed sound that is unlike the noise it was given.

The harm net is a small one that has heard only the noise folder. It gives each bin a second mask.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from pulse.dsp.masking import SOFT

# About a second at the usual settings.
_WINDOW_FRAMES = 40
# From this share of a window's power on, a loss is worth a warning.
_FLAGGED_LOSS = 0.3
# The harm net takes an unusual noise for a sound in a few clips of a hundred.
_WIDESPREAD_SHARE, _WIDESPREAD_CLIPS = 0.12, 3
_TIMES_NAMED = 5
ADVICE = (
    "Listen to the input there. If it is noise, nothing was harmed. If it is a sound that you "
    "want, do not trust the output: train again with such recordings among the noisy ones and "
    "none in the noise folder, or limit the loss with --max-attenuation-db 6."
)


@dataclass(frozen=True)
class Suspect:
    """A stretch, in seconds, from which a wanted sound may have been removed."""

    start: float
    end: float
    #: In its worst second, the share of the power that was removed though it is unlike the noise.
    loss: float

    @property
    def is_flagged(self) -> bool:
        return self.loss >= _FLAGGED_LOSS


def evidence(spectrum: np.ndarray, mask: np.ndarray, harm_net_scores: np.ndarray) -> np.ndarray:
    """(frames, 2): the power that the harm net alone keeps, and all the power."""
    power, dispute = np.square(np.abs(spectrum)), SOFT.mask(harm_net_scores)
    dispute -= mask
    # The fourth power leaves only the bins on which the two nets flatly disagree.
    np.maximum(dispute, 0, out=dispute)
    dispute *= dispute
    dispute *= dispute
    return np.stack([np.einsum("tf,tf->t", power, dispute), power.sum(1)], 1)


class HarmWatch:
    """Takes the `evidence` of one recording in order, as (channels, frames, 2)."""

    def __init__(self, frame_seconds: float) -> None:
        self._frame_seconds = frame_seconds
        self._parts: list[np.ndarray] = []

    def add(self, part: np.ndarray | None) -> None:
        if part is not None and part.size:
            self._parts.append(part)

    def suspects(self) -> list[Suspect]:
        """The stretches that are worth a warning, in order of time."""
        losses, width = self._losses()
        high = np.flatnonzero(losses >= _FLAGGED_LOSS)
        runs = np.split(high, 1 + np.flatnonzero(np.diff(high) > width)) if high.size else []
        return [self._stretch(run[0], run[-1] + width, losses[run].max()) for run in runs]

    def worst(self) -> Suspect | None:
        """The most suspect window, however slight its loss."""
        losses, width = self._losses()
        if not losses.size:
            return None
        return self._stretch(first := int(losses.argmax()), first + width, losses.max())

    def _stretch(self, first: int, stop: int, loss: float) -> Suspect:
        start, end = (float(frame * self._frame_seconds) for frame in (first, stop - 1))
        return Suspect(round(start, 6), round(end, 6), round(float(loss), 4))

    def _losses(self) -> tuple[np.ndarray, int]:
        """The loss in the window that starts at each frame, in its worst channel; its width."""
        if not self._parts:
            return np.zeros(0), 0
        frames = np.concatenate(self._parts, 1)
        width = min(_WINDOW_FRAMES, frames.shape[1])
        count = frames.shape[1] - width + 1
        sums = reduce(np.add, (frames[:, first : first + count] for first in range(width)))
        return (sums[..., 0] / np.maximum(sums[..., 1], 1e-30)).max(0), width


def is_widespread(flagged_clips: int, clips: int) -> bool:
    """Whether there are more than the harm net's own mistakes would explain."""
    return flagged_clips >= max(min(_WIDESPREAD_CLIPS, clips), _WIDESPREAD_SHARE * clips, 1)


def name_times(suspects: Sequence[Suspect]) -> str:
    """The clearest few, in order of time."""
    clearest = sorted(suspects, key=lambda suspect: -suspect.loss)[:_TIMES_NAMED]
    times = ", ".join(map(span, sorted(clearest, key=lambda suspect: suspect.start)))
    others = len(suspects) - len(clearest)
    return f"{times} and {others} more" if others else times


def span(suspect: Suspect) -> str:
    decimals = 1 if suspect.end - suspect.start >= 0.5 else 3
    return f"{suspect.start:.{decimals}f} to {suspect.end:.{decimals}f} s"
