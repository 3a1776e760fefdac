"""From a net's output to the enhanced spectrum: for training, files, live audio and ONNX alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

Array = TypeVar("Array", np.ndarray, "Tensor")
#: A deep filter's taps: the real and imaginary parts for the bin below, and for the bin above.
TAP_ROWS = 4
#: Of either part. Larger taps could cancel a sound that the mask, which the checks read, keeps.
LARGEST_TAP = 0.25


class Scores(NamedTuple):
    """What a model says of each bin, as (frames, bins). A positive score means noise."""

    audio: np.ndarray
    #: The same, but for a model of one class, whose events are judged more strictly.
    events: np.ndarray
    #: (`TAP_ROWS`, frames, bins) of a deep filter. Most models have no rows.
    taps: np.ndarray
    #: The harm net's, if it was run.
    harm: np.ndarray | None

    def during(self, frames: slice) -> "Scores":
        harm = None if self.harm is None else self.harm[frames]
        return Scores(self.audio[frames], self.events[frames], self.taps[:, frames], harm)


@dataclass(frozen=True)
class Masking:
    """Takes arrays or tensors of scores, of any shape. A positive score means noise."""

    kind: str = "soft"
    #: Of a soft mask: the power that it is raised to, and its least gain.
    exponent: float = 1.0
    floor: float = 0.0

    def mask(self, scores: Array) -> Array:
        """A real gain from 0 to 1 for each bin. The binary one is Eq. 10 of the paper."""
        if self.kind == "binary":
            return _as_float(scores < 0)
        if isinstance(scores, np.ndarray):
            return self._soft_in_place(np.minimum(scores, 80.0))
        mask = (-scores).sigmoid()
        if self.exponent != 1:
            # Several times as fast as a fractional power.
            mask = (self.exponent * (mask + 1e-12).log()).exp()
        return self.floor + (1 - self.floor) * mask if self.floor else mask

    def _soft_in_place(self, values: np.ndarray) -> np.ndarray:
        np.exp(values, out=values)
        values += 1
        if self.exponent == 1:
            np.reciprocal(values, out=values)
        else:
            np.log(values, out=values)
            values *= -self.exponent
            np.exp(values, out=values)
        if self.floor:
            values *= 1 - self.floor
            values += self.floor
        return values

    def apply(self, spectrum: Array, scores: Array) -> Array:
        """The spectrum is complex, or has its real and imaginary parts along a first axis."""
        return spectrum * self.mask(scores)


#: What training uses.
SOFT = Masking()


def deep_filtered(spectrum: Array, taps: "Sequence[Array] | Array") -> Array:
    """Add to each bin complex multiples of its two neighbours (Mack and Habets 2020).

    Across frequency that is a gain which varies within the frame, so it changes the phase, and can
    follow an onset. `taps` has `TAP_ROWS` rows of the spectrum's shape, or none for no filter.
    """
    filtered = spectrum
    for row, bins in zip(range(0, len(taps), 2), neighbours(spectrum.shape[-1]), strict=False):
        filtered = filtered + (taps[row] + 1j * taps[row + 1]) * spectrum[..., bins]
    return filtered


def neighbours(bins: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the bin below and the bin above. The outermost stand in for their own."""
    return np.maximum(np.arange(bins) - 1, 0), np.minimum(np.arange(bins) + 1, bins - 1)


def _as_float(values: Any) -> Any:
    return values.astype(np.float32) if isinstance(values, np.ndarray) else values.float()
