"""Statistics over a bounded sliding window, so that long audio can be cut anywhere."""

import torch
from torch import Tensor
from torch.nn import functional

#: Statistics are kept for blocks of this many frames; pieces must start on a block.
BLOCK_FRAMES = 4
_REACH_BLOCKS = 24
STATISTICS_REACH = BLOCK_FRAMES * (_REACH_BLOCKS + 1)


def _pool(values: Tensor, size: int, stride: int, padding: int) -> Tensor:
    # Bins as channels in channels-last memory: the one layout that torch vectorises.
    planes = values.unsqueeze(2).permute(0, 3, 1, 2)
    pooled = functional.avg_pool2d(
        planes, (size, 1), (stride, 1), (padding, 0), count_include_pad=False
    )
    return pooled.permute(0, 2, 3, 1).squeeze(2)


def block_mean(values: Tensor) -> Tensor:
    """(batch, frames, bins) -> (batch, blocks, bins). The last frame fills the last block."""
    filled = torch.cat([values] + [values[:, -1:]] * (BLOCK_FRAMES - 1), 1)
    return _pool(filled, BLOCK_FRAMES, BLOCK_FRAMES, 0)


def sliding_mean(blocks: Tensor) -> Tensor:
    """The mean of the blocks within reach, of those that exist."""
    return _pool(blocks, 2 * _REACH_BLOCKS + 1, 1, _REACH_BLOCKS)


def block_of_each_frame(values: Tensor) -> Tensor:
    """Indices that spread block statistics back over the frames of `values`."""
    return torch.arange(values.shape[1], device=values.device) // BLOCK_FRAMES
