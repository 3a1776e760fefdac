"""The state of a causal net."""

from collections.abc import Iterable

import torch
from torch import Tensor


class Past:
    """The last frames that entered each layer, in the order of the layers.

    One pass through the net uses up `earlier`, and leaves the next pass's in `kept`.
    A recording starts with zeros.
    """

    def __init__(self, earlier: Iterable[Tensor] = ()) -> None:
        self._earlier = iter(earlier)
        self.kept: list[Tensor] = []

    def prepend(self, new: Tensor, frames: int) -> Tensor:
        """(batch, new frames, ...) -> (batch, frames + new frames, ...)."""
        old = next(self._earlier, None)
        if old is None:
            old = new.new_zeros((new.shape[0], frames, *new.shape[2:]))
        joined = torch.cat([old, new], 1)
        self.kept.append(joined[:, -frames:])
        return joined
