"""The nets' inputs: statistics over a bounded window, so that long audio can be cut anywhere."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

#: Statistics are kept for blocks of this many frames; pieces must start on a block.
BLOCK_FRAMES = 4
_REACH_BLOCKS = 24
STATISTICS_REACH = BLOCK_FRAMES * (_REACH_BLOCKS + 1)
#: A level that holds for this long, about a second, may be the noise's new level.
SHORT_BLOCKS = 11
# As logs of power: how far a loud, unbroken sound raises the short window's floor, and how far
# a dropout lies below the noise.
_USUAL_RISE, _DROPOUT = 1.2, 4.0
DYNAMIC_RANGE, SILENCE = 1e-8, 1e-24


def pooled(values: Tensor, size: int, stride: int, padding: int) -> Tensor:
    """Means over `size` frames of (batch, frames, bins)."""
    # Bins as channels in channels-last memory: the one layout that torch vectorises.
    planes = values.unsqueeze(2).permute(0, 3, 1, 2)
    means = functional.avg_pool2d(
        planes, (size, 1), (stride, 1), (padding, 0), count_include_pad=False
    )
    return means.permute(0, 2, 3, 1).squeeze(2)


def block_mean(values: Tensor) -> Tensor:
    """(batch, frames, bins) -> (batch, blocks, bins). The last frame fills the last block."""
    filled = torch.cat([values] + [values[:, -1:]] * (BLOCK_FRAMES - 1), 1)
    return pooled(filled, BLOCK_FRAMES, BLOCK_FRAMES, 0)


def without_lone_frame(power: Tensor) -> Tensor:
    """Replace the last frame by the one before, if it is alone in its block.

    It can be nearly all padding, and would then drag down the floor of the last seconds.
    """
    is_alone = torch.arange(power.shape[1], device=power.device)[-1:] % BLOCK_FRAMES == 0
    before = power[:, -2:][:, :1]
    return torch.cat([power[:, :-1], torch.where(is_alone[:, None], before, power[:, -1:])], 1)


def sliding_mean(blocks: Tensor) -> Tensor:
    """The mean of the blocks within reach, of those that exist."""
    return pooled(blocks, 2 * _REACH_BLOCKS + 1, 1, _REACH_BLOCKS)


def _audible_mean(values: Tensor, power: Tensor) -> Tensor:
    # Digital silence, as in a dropout, says nothing of the noise.
    weight = (power.mean(2, keepdim=True) > SILENCE).to(power.dtype) + 1e-20
    return sliding_mean(weight * values) / sliding_mean(weight)


def _positive(power: Tensor) -> Tensor:
    return power + DYNAMIC_RANGE * (power.mean(2, keepdim=True) + SILENCE)


def log_floor(power: Tensor) -> Tensor:
    """The log of each bin's noise floor, from the power of each block.

    A harmonic mean follows the quiet moments, as a low percentile does, with no sorting.
    """
    return -2 * _audible_mean(_positive(power).rsqrt(), power).log()


def noise_floors(power: Tensor) -> tuple[Tensor, Tensor]:
    """From each frame's power: each block's `log_floor`, and that floor's mean power."""
    floor = log_floor(block_mean(without_lone_frame(power)))
    return floor, floor.exp().mean(2, keepdim=True) + SILENCE


def without_dropouts(power: Tensor) -> Tensor:
    """Silence the blocks that lie far below those round them, so that no floor counts them."""
    level = _positive(power).log().mean(2, keepdim=True)
    return power * (level > pooled(level, SHORT_BLOCKS, 1, SHORT_BLOCKS // 2) - _DROPOUT)


def log_recent_floor(power: Tensor) -> Tensor:
    """`log_floor` in the short window round each block in which it is highest.

    That window lies on the loud side of a step in level, which the long one straddles. Windows
    that reach past the ends or into digital silence count as silent.
    """
    margin = (0, 0, SHORT_BLOCKS - 1, SHORT_BLOCKS - 1)
    inverse = functional.pad(_positive(power).rsqrt(), margin, value=SILENCE**-0.5)
    windows = -pooled(inverse, SHORT_BLOCKS, 1, 0).unsqueeze(2).permute(0, 3, 1, 2)
    least = -functional.max_pool2d(windows, (SHORT_BLOCKS, 1), 1).permute(0, 2, 3, 1).squeeze(2)
    return -2 * least.log()


def floor_lift(floor: Tensor, recent_floor: Tensor) -> Tensor:
    """What to add to a log floor that a quiet stretch has dragged down.

    After near-silence the whole spectrum rises, and under a long tone only a few bins do.
    """
    rise = (recent_floor - floor).clamp_min(0)
    return rise * (rise.mean(2, keepdim=True) - _USUAL_RISE).clamp(0, 1)


def mean_log(power: Tensor) -> Tensor:
    """The mean log power of each bin, from the power of each block."""
    return _audible_mean(_positive(power).log(), power)


def block_of_each_frame(values: Tensor) -> Tensor:
    """Indices that spread block statistics back over the frames of `values`."""
    return torch.arange(values.shape[1], device=values.device) // BLOCK_FRAMES


class Statistics(NamedTuple):
    """Of each block, as (batch, blocks, bins)."""

    power: Tensor
    #: The mean power of all bins within reach, as (batch, blocks, 1).
    level: Tensor
    #: Logs of power: the noise floor, the bin's mean, and the `floor_lift` that the floor holds.
    floor: Tensor
    mean: Tensor
    lift: Tensor

    def log_of(self, power: Tensor, blocks: Tensor | slice = slice(None)) -> Tensor:
        """The log of a power that lies in those blocks, within the dynamic range."""
        return (power + DYNAMIC_RANGE * self.level[:, blocks]).log()


def floor_statistics(power: Tensor, steady_end: bool, robust_floor: bool) -> Statistics:
    """With `robust_floor`, the floor follows a step in level."""
    blocks = block_mean(without_lone_frame(power) if steady_end else power)
    level = sliding_mean(blocks.mean(2, keepdim=True)) + SILENCE
    heard = without_dropouts(blocks) if robust_floor else blocks
    floor, mean = log_floor(heard), mean_log(heard)
    if not robust_floor:
        return Statistics(blocks, level, floor, mean, torch.zeros_like(floor))
    lift = floor_lift(floor, log_recent_floor(heard))
    floor = floor + lift
    return Statistics(blocks, level, floor, torch.maximum(mean, floor), lift)


def floor_features(
    magnitude: Tensor, frames: slice, level_of_floor: bool, steady_end: bool, robust_floor: bool
) -> Tensor:
    """Log power against the bin's noise floor, the overall level and the bin's mean.

    With `level_of_floor`, the overall level is the floor's, which a signal hardly moves. With
    `robust_floor`, a fourth plane is the floor's lift.
    """
    power = magnitude.square()
    slow = floor_statistics(power, steady_end, robust_floor)
    block = block_of_each_frame(power)[frames]
    log_power = slow.log_of(power[:, frames], block)
    overall = slow.floor.mean(2, keepdim=True) if level_of_floor else slow.level.log() - 4
    planes = (
        0.35 * (log_power - slow.floor[:, block]),
        0.25 * (log_power - overall[:, block]),
        0.35 * (log_power - slow.mean[:, block]),
        *([0.25 * slow.lift[:, block]] if robust_floor else []),
    )
    # Several times as fast as stacking along the last axis.
    return torch.stack(planes, 1).permute(0, 2, 3, 1).contiguous()
