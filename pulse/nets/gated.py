"""The compact net behind a gate: a classifier that says in which frames the target class sounds."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from pulse.config.settings import Settings
from pulse.nets.mask_net import ALL_FRAMES, MaskNet
from pulse.nets.strided import Compact
from pulse.nets.window import floor_features

BANDS = 96
_CHANNELS, _HIDDEN = (4, 12, 24, 32, 48), 96
_DILATIONS = (2, 4, 8)
# A tagger marks only a song's clearest notes, so the gate is open this far round them.
_MARGIN_FRAMES = 40
# For audio the gate is half open this far below a logit of 0, and never shut.
_LENIENCE, _LEAST_GAIN = 6.5, 0.25
_SHARPNESS = 2.0


class Tagger(MaskNet):
    """Gives each frame a logit for each class, as (batch, classes, frames, 1)."""

    reach = len(_CHANNELS) - 1 + sum(_DILATIONS)
    frames_at_once = 4096
    filterbank: Tensor

    def __init__(self, bins: int, classes: int = 1) -> None:
        super().__init__()
        self.outputs = classes
        self.register_buffer("filterbank", _filterbank(bins), persistent=False)
        self.local = nn.ModuleList(nn.Conv2d(*pair, 3, (1, 2), 1) for pair in pairwise(_CHANNELS))
        self.gather = nn.Linear(_CHANNELS[-1] * (BANDS >> len(self.local)), _HIDDEN)
        self.wide = nn.ModuleList(nn.Conv1d(_HIDDEN, _HIDDEN, 3, 1, n, n) for n in _DILATIONS)
        self.head = nn.Linear(_HIDDEN, classes)
        nn.init.constant_(self.head.bias, -2.0)

    def features(self, magnitude: Tensor, frames: slice = ALL_FRAMES) -> Tensor:
        # Examples are made on the CPU, wherever the net is.
        return self.band_features(magnitude.square() @ self.filterbank.to(magnitude.device), frames)

    def band_features(self, power: Tensor, frames: slice = ALL_FRAMES) -> Tensor:
        return floor_features(power.sqrt(), frames, True, steady_end=True, robust_floor=True)

    def score(self, features: Tensor) -> Tensor:
        hidden = features.permute(0, 3, 1, 2)
        for layer in self.local:
            hidden = layer(hidden).relu()
        hidden = self.gather(hidden.permute(0, 2, 3, 1).flatten(2))
        hidden = functional.layer_norm(hidden, (_HIDDEN,)).relu().transpose(1, 2)
        for layer in self.wide:
            hidden = hidden + layer(functional.dropout(hidden, 0.1, self.training)).relu()
        logits = self.head(functional.dropout(hidden.transpose(1, 2), 0.3, self.training))
        return logits.transpose(1, 2).unsqueeze(-1)

    def copy_first_class(self, other: "Tagger") -> None:
        weights = other.state_dict()
        self.load_state_dict(weights | {k: v[:1] for k, v in weights.items() if "head." in k})


def _filterbank(bins: int) -> Tensor:
    """(bins, BANDS) triangles that widen with frequency, each at least a bin wide."""
    centres = torch.linspace(0, 1, BANDS).mul(2.5).expm1()
    centres *= (bins - 1) / centres[-1]
    widths = torch.gradient(centres)[0].clamp_min(1)
    weights = (1 - (torch.arange(bins)[:, None] - centres).abs() / widths).clamp_min(0)
    return weights / weights.sum(0)


class GatedNet(MaskNet):
    """Gives two scores a bin: a leniently gated one for audio, and a strict one for events.

    A tagger misses calls that are unlike those it has heard, and the audio must keep them.
    The mask net, `inner`, is trained alone.
    """

    def __init__(self, bins: int, inner: MaskNet) -> None:
        super().__init__()
        self.inner, self.tagger = inner, Tagger(bins).requires_grad_(False)
        self.outputs, self.frames_at_once = inner.outputs, inner.frames_at_once
        self.reach = max(inner.reach, Tagger.reach + _MARGIN_FRAMES)
        self._shapes = [net.features(torch.ones(1, 1, bins)).shape[2:] for net in self._parts]

    @property
    def _parts(self) -> tuple[MaskNet, MaskNet]:
        return self.inner, self.tagger

    def last_layer(self) -> nn.Module:
        return self.inner.last_layer()

    def features(self, magnitude: Tensor, frames: slice = ALL_FRAMES) -> Tensor:
        if self.training:
            return self.inner.features(magnitude, frames)
        return torch.cat([net.features(magnitude, frames).flatten(2) for net in self._parts], 2)

    def score(self, features: Tensor) -> Tensor:
        if self.training:
            return self.inner.score(features)
        parts = features.split([shape.numel() for shape in self._shapes], 2)
        own = zip(self._parts, parts, self._shapes, strict=True)
        return gated(*(net.score(part.unflatten(2, shape)) for net, part, shape in own))


def gated(scores: Tensor, logits: Tensor) -> Tensor:
    """A mask's scores and a tagger's logits -> (batch, 2, frames, bins), as of `GatedNet`."""
    size = 2 * _MARGIN_FRAMES + 1
    nearby = functional.max_pool2d(logits[:, :1], (size, 1), 1, (_MARGIN_FRAMES, 0))
    shut = (1 - _LEAST_GAIN) / (1 + (nearby + _LENIENCE).clamp_max(30).exp())
    # The score of the mask times 1 - shut.
    lenient = ((scores.clamp(-30, 30).exp() + shut) / (1 - shut)).log()
    return torch.cat([lenient, torch.maximum(scores, -_SHARPNESS * nearby)], 1)


class Gated(Compact):
    def build(self, settings: Settings, outputs: int) -> MaskNet:
        return GatedNet(settings.stft.bins, super().build(settings, outputs))
