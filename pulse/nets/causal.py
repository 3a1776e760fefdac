"""The compact net for live use: neither its layers nor its statistics look ahead."""

from dataclasses import asdict

import torch
from torch import Tensor

from pulse.config.keys import CompactKeys
from pulse.config.settings import Settings
from pulse.nets.compact import CompactNet, Past
from pulse.nets.mask_net import ALL_FRAMES, Architecture, MaskNet
from pulse.nets.window import BLOCK_FRAMES, DYNAMIC_RANGE, SILENCE, pooled

_WINDOW_FRAMES = 112


def trailing_features(magnitude: Tensor, past: Past, frames: slice = ALL_FRAMES) -> Tensor:
    """The planes of `floor_features`, with the statistics of the frames so far."""
    power = magnitude.square()
    # Digital silence, as before the start, says nothing of the noise.
    is_audible = (power.mean(2, keepdim=True) > SILENCE).to(power.dtype)
    recent = _trailing_mean(torch.cat([power, is_audible], 2), BLOCK_FRAMES, past)
    smooth = recent[..., :-1] / recent[..., -1:].clamp_min(1 / BLOCK_FRAMES)
    loudness = smooth.mean(2, keepdim=True) + SILENCE
    smooth = smooth + DYNAMIC_RANGE * loudness
    terms = torch.cat([smooth.rsqrt(), smooth.log(), loudness, torch.ones_like(loudness)], 2)
    sums = _trailing_mean(terms * (is_audible + 1e-20), _WINDOW_FRAMES, past, frames)
    bins, means = (sums.shape[2] - 2) // 2, sums / sums[..., -1:]
    inverse_floor, mean, level = means[..., :bins], means[..., bins:-2], means[..., -2:-1] + SILENCE
    log_power = (power[:, frames] + DYNAMIC_RANGE * level).log()
    planes = (
        0.35 * (log_power + 2 * inverse_floor.log()),
        0.25 * (log_power - (level.log() - 4)),
        0.35 * (log_power - mean),
    )
    return torch.stack(planes, -1)


def _trailing_mean(values: Tensor, size: int, past: Past, frames: slice = ALL_FRAMES) -> Tensor:
    joined = past.prepend(values, size - 1)
    if frames != ALL_FRAMES:
        start, stop, _ = frames.indices(values.shape[1])
        joined = joined[:, start : stop + size - 1]
    return pooled(joined, size, 1, 0)


class CausalNet(CompactNet):
    is_causal = True

    @property
    def context_frames(self) -> int:
        return BLOCK_FRAMES + _WINDOW_FRAMES + self.reach

    def features(self, magnitude: Tensor, frames: slice = ALL_FRAMES) -> Tensor:
        return trailing_features(magnitude, Past(), frames)

    def step(self, magnitude: Tensor, past: Past) -> Tensor:
        """`forward`, for frames that follow those of `past`."""
        return self.score_after(trailing_features(magnitude, past), past)


class Causal(Architecture):
    def build(self, settings: Settings, outputs: int) -> MaskNet:
        return CausalNet(settings.stft.bins, outputs, **asdict(settings.of(CompactKeys)))
