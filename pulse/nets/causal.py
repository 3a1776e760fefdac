"""The compact net for live use: neither its layers nor its statistics look ahead."""

from dataclasses import asdict

import torch
from torch import Tensor

from pulse.config.keys import CompactKeys
from pulse.config.settings import Settings
from pulse.nets.compact import CompactNet, Past
from pulse.nets.mask_net import ALL_FRAMES, Architecture, MaskNet
from pulse.nets.window import BLOCK_FRAMES, DYNAMIC_RANGE, SILENCE, floor_lift, pooled

_WINDOW_FRAMES, _SHORT_FRAMES = 112, 24


def trailing_features(
    magnitude: Tensor, past: Past, robust_floor: bool, frames: slice = ALL_FRAMES
) -> Tensor:
    """The planes of `floor_features`, with the statistics of the frames so far."""
    power = magnitude.square()
    # Digital silence, as before the start, says nothing of the noise.
    is_audible = (power.mean(2, keepdim=True) > SILENCE).to(power.dtype)
    joined = past.prepend(torch.cat([power, is_audible], 2), BLOCK_FRAMES - 1)
    recent = pooled(joined, BLOCK_FRAMES, 1, 0)
    smooth = recent[..., :-1] / recent[..., -1:].clamp_min(1 / BLOCK_FRAMES)
    loudness = smooth.mean(2, keepdim=True) + SILENCE
    smooth = smooth + DYNAMIC_RANGE * loudness
    terms = torch.cat([smooth.rsqrt(), smooth.log(), loudness, torch.ones_like(loudness)], 2)
    joined = past.prepend(terms * (is_audible + 1e-20), _WINDOW_FRAMES - 1)
    if frames != ALL_FRAMES:
        start, stop, _ = frames.indices(power.shape[1])
        joined = joined[:, start : stop + _WINDOW_FRAMES - 1]
    sums = pooled(joined, _WINDOW_FRAMES, 1, 0)
    bins, means = (sums.shape[2] - 2) // 2, sums / sums[..., -1:]
    inverse_floor, mean, level = means[..., :bins], means[..., bins:-2], means[..., -2:-1] + SILENCE
    floor = -2 * inverse_floor.log()
    if robust_floor:
        short = pooled(joined[:, _WINDOW_FRAMES - _SHORT_FRAMES :], _SHORT_FRAMES, 1, 0)
        lift = floor_lift(floor, -2 * (short[..., :bins] / short[..., -1:]).log())
        floor = floor + lift
        mean = torch.maximum(mean, floor)
    log_power = (power[:, frames] + DYNAMIC_RANGE * level).log()
    planes = (
        0.35 * (log_power - floor),
        0.25 * (log_power - (level.log() - 4)),
        0.35 * (log_power - mean),
        *([0.25 * lift] if robust_floor else []),
    )
    return torch.stack(planes, -1)


class CausalNet(CompactNet):
    is_causal = True

    @property
    def context_frames(self) -> int:
        return BLOCK_FRAMES + _WINDOW_FRAMES + self.reach

    def features(self, magnitude: Tensor, frames: slice = ALL_FRAMES) -> Tensor:
        return trailing_features(magnitude, Past(), self.robust_floor, frames)

    def step(self, magnitude: Tensor, past: Past) -> Tensor:
        """`forward`, for frames that follow those of `past`."""
        return self.score_after(trailing_features(magnitude, past, self.robust_floor), past)


class Causal(Architecture):
    def build(self, settings: Settings, outputs: int) -> MaskNet:
        return CausalNet(settings.stft.bins, outputs, **asdict(settings.of(CompactKeys)))
