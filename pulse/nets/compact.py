"""A small, fast mask net that is independent of the recording level."""

from collections.abc import Iterable
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from pulse.nets.mask_net import ALL_FRAMES, MaskNet
from pulse.nets.window import floor_features

#: Bins to a fine band, and fine bands to a coarse one.
FOLD = 4
Layer = TypeVar("Layer", nn.Linear, nn.Conv2d)


class Past:
    """The state of a causal net: the last frames that entered each layer, in their order.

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


def _sum(spare: Tensor, other: Tensor) -> Tensor:
    """Overwrites `spare` unless a gradient needs it, so that less passes through the cache."""
    return spare + other if spare.requires_grad else spare.add_(other)


class BandConv(nn.Conv2d):
    """A convolution on (batch, frames, bands, channels)."""

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


class _Conv(BandConv):
    """A causal one sees no later frame."""

    def __init__(
        self, inputs: int, outputs: int, causal: bool, dilation: int = 1, bands: int = 3
    ) -> None:
        frames, padding = (2, 0) if causal else (3, dilation)
        super().__init__(
            inputs, outputs, (frames, bands), padding=(padding, bands // 2), dilation=(dilation, 1)
        )
        self._earlier_frames = dilation if causal else 0

    def forward(self, input: Tensor, past: Past) -> Tensor:  # type: ignore[override]
        if self._earlier_frames:
            input = past.prepend(input, self._earlier_frames)
        return super().forward(input)


class _Residual(_Conv):
    def __init__(self, channels: int, causal: bool, dilation: int = 1, bands: int = 3) -> None:
        super().__init__(channels, channels, causal, dilation, bands)

    def forward(self, input: Tensor, past: Past) -> Tensor:  # type: ignore[override]
        return _sum(super().forward(input, past).relu_(), input)


class _Layers(nn.ModuleList):
    def forward(self, input: Tensor, past: Past) -> Tensor:
        for layer in self:
            input = layer(input, past)
        return input


class _WideContext(nn.Module):
    """Coarser bands, then the whole spectrum at once, over a longer time."""

    reach = (1 + 2) + (1 + 2 + 4) + 1

    def __init__(self, bands: int, width: int, causal: bool, gating: bool) -> None:
        super().__init__()
        coarse, whole = 2 * width, 4 * width
        self.bands = bands // FOLD
        self.down = nn.Linear(FOLD * width, coarse)
        self.before = _Layers(_Residual(coarse, causal, step) for step in (1, 2))
        self.gather = nn.Linear(self.bands * coarse, whole)
        self.whole = _Layers(_Residual(whole, causal, step, bands=1) for step in (1, 2, 4))
        self.scatter = nn.Linear(whole, self.bands * coarse)
        self.after = _Residual(coarse, causal)
        self.up = nn.Linear(coarse, FOLD * width)
        self.gate = faint(nn.Linear(coarse, FOLD * width), 1.0) if gating else None

    def forward(self, fine: Tensor, past: Past) -> Tensor:
        coarse = self.down(fine.flatten(2).unflatten(2, (self.bands, -1))).relu_()
        coarse = self.before(coarse, past)
        normalised = functional.layer_norm(coarse, (self.down.out_features,))
        whole = self.whole(self.gather(normalised.flatten(2).unsqueeze(2)).relu(), past)
        coarse = self.after(_sum(self.scatter(whole).reshape_as(coarse), coarse), past)
        if self.gate:
            fine = self.gate(coarse).reshape_as(fine) * fine
        return _sum(self.up(coarse).reshape_as(fine), fine)


@torch.no_grad()
def faint(layer: Layer, bias: float | None = None) -> Layer:
    """Its output starts near its bias."""
    layer.weight *= 0.1
    if bias is not None and layer.bias is not None:
        layer.bias.fill_(bias)
    return layer


def bands_of(bins: int) -> int:
    """At the finest level. The Nyquist bin is left out."""
    if bins % FOLD**2 != 1:
        raise ValueError(f"bins must be one more than a multiple of 16, not {bins}")
    return bins // FOLD


class CompactNet(MaskNet):
    """A U-shaped net over frequency: bands of 4 bins, of 16 bins, and the whole spectrum.

    It has no batch statistics, so any split of a batch over devices trains alike.

    Args:
        bins: STFT bins; one more than a multiple of 16.
        outputs: Scores for each bin.
        width: Channels at the finest level.
        local: See only five frames and twenty bins, as a PU classifier should: a wide
            view tells noisy clips from noise clips by far-away evidence.
        fine_layers: Convolutions at the finest level, after the wide view has come back to it.
        steady_end: Keep a nearly empty last frame out of the noise floor.
        robust_floor: Let the noise floor follow a sudden change of level.
        gating: The wide view also scales the finest level's channels.
    """

    frames_at_once = 1024
    is_causal = False

    def __init__(
        self,
        bins: int,
        outputs: int = 1,
        *,
        width: int = 16,
        local: bool = False,
        fine_layers: int = 0,
        steady_end: bool = False,
        robust_floor: bool = False,
        gating: bool = False,
    ) -> None:
        super().__init__()
        self.bands, self.outputs, self.local = bands_of(bins), outputs, local
        self.steady_end, self.robust_floor, causal = steady_end, robust_floor, self.is_causal
        self.stem = _Conv(FOLD * (3 + robust_floor), width, causal)
        self.position = nn.Parameter(torch.zeros(self.bands * width))
        wide = None if local else _WideContext(self.bands, width, causal, gating)
        self.body = wide or _Residual(width, causal)
        self.fine = _Layers(_Residual(width, causal) for _ in range(fine_layers))
        self.head = faint(nn.Linear(width, FOLD * outputs * 3))
        self.reach = 1 + (wide.reach if wide else 1) + fine_layers

    def features(self, magnitude: Tensor, frames: slice = ALL_FRAMES) -> Tensor:
        return floor_features(magnitude, frames, self.local, self.steady_end, self.robust_floor)

    def score(self, features: Tensor) -> Tensor:
        return self.score_after(features, Past())

    def score_after(self, features: Tensor, past: Past) -> Tensor:
        # The Nyquist bin is left out, and takes its neighbour's score.
        planes = features[:, :, :-1]
        fine = self.stem(planes.flatten(2).unflatten(2, (self.bands, -1)), past)
        fine = self.body(_sum(fine, self.position.view(self.bands, -1)).relu_(), past)
        fine = self.fine(fine, past)
        # Each bin gets a bias, and a gain on its own first two planes.
        head = self.head(fine).flatten(2).unflatten(2, (-1, self.outputs, 3))
        bias, floor_gain, level_gain = head.unbind(-1)
        # One split, since ONNX Runtime is slow to slice a last axis.
        over_floor, over_level, *_ = planes.split(1, -1)
        scores = _sum(_sum(floor_gain * over_floor, bias), level_gain * over_level)
        return torch.cat([scores, scores[:, :, -1:]], 2).permute(0, 3, 1, 2)
