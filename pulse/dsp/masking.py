"""From a net's output to the enhanced spectrum: for training, files, live audio and ONNX alike."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

Array = TypeVar("Array", np.ndarray, "Tensor")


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
        mask = _sigmoid(-scores)
        if self.exponent != 1:
            mask = _power(mask + 1e-12, self.exponent)
        return self.floor + (1 - self.floor) * mask if self.floor else mask

    def apply(self, spectrum: Array, scores: Array) -> Array:
        """The spectrum is complex, or has its real and imaginary parts along a first axis.

        Whatever makes audio goes through here, so an output that changes the phase overrides it.
        """
        return spectrum * self.mask(scores)


#: What training uses.
SOFT = Masking()


def _sigmoid(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return 1 / (1 + np.exp(np.minimum(-values, 80)))
    return values.sigmoid()


def _power(values: Any, exponent: float) -> Any:
    """Several times as fast as a fractional power."""
    if isinstance(values, np.ndarray):
        return np.exp(exponent * np.log(values))
    return (exponent * values.log()).exp()


def _as_float(values: Any) -> Any:
    return values.astype(np.float32) if isinstance(values, np.ndarray) else values.float()
