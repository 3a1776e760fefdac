"""The default's net: the compact one, with each part run no more often than its input changes."""

from dataclasses import asdict

import torch
from torch import Tensor, nn
from torch.nn import functional

from pulse.config.keys import CompactKeys, LookaheadKeys
from pulse.config.settings import Settings
from pulse.dsp.masking import LARGEST_TAP, TAP_ROWS
from pulse.nets.compact import FOLD, BandConv, CompactNet, bands_of, faint
from pulse.nets.mask_net import ALL_FRAMES, Architecture, MaskNet
from pulse.nets.window import BLOCK_FRAMES, block_of_each_frame, floor_statistics

_STRIDE = 2


def block_features(magnitude: Tensor, frames: slice, steady_end: bool, robust: bool) -> Tensor:
    """(batch, chosen frames, 2, bins less the Nyquist bin).

    The first row of a frame is its log power over the noise floor. The second rows of a block's
    four frames are the block's: that power, the floor's shape, the mean over the floor, its lift.
    """
    power = magnitude[:, :, :-1].square()
    slow, block = floor_statistics(power, steady_end, robust), block_of_each_frame(power)[frames]
    over_floor = 0.35 * (slow.log_of(power[:, frames], block) - slow.floor[:, block])
    rows = (
        0.35 * (slow.log_of(slow.power) - slow.floor),
        0.25 * (slow.floor - slow.level.log() + 4),
        0.35 * (slow.mean - slow.floor),
        0.25 * slow.lift,
    )
    chosen = BLOCK_FRAMES * block[:1] + torch.arange(block.shape[0], device=power.device)
    return torch.stack([over_floor, torch.stack(rows, 2).flatten(1, 2)[:, chosen]], 2)


def _in_whole_blocks(features: Tensor) -> tuple[Tensor, Tensor]:
    """The first and the second rows of `block_features`, for frames that fill their last block.

    If that block was short, it lacks some of its second rows, and takes those of the one before.
    """
    count = features.shape[1]
    frames = torch.arange((count + BLOCK_FRAMES - 1) // BLOCK_FRAMES * BLOCK_FRAMES)
    is_short = frames >= count // BLOCK_FRAMES * BLOCK_FRAMES
    rows, last = features.flatten(1, 2), torch.arange(count)[-1:]
    own, slow = (
        2 * torch.minimum(places.clamp_min(0), last)
        for places in (frames, frames - BLOCK_FRAMES * is_short)
    )
    return rows[:, own], rows[:, slow + 1]


class _Residual(BandConv):
    def __init__(self, channels: int, frames: int = 3, bands: int = 3, dilation: int = 1) -> None:
        padding = frames // 2 * dilation, bands // 2
        super().__init__(channels, channels, (frames, bands), 1, padding, (dilation, 1))

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input).relu() + input


class _Context(nn.Module):
    """Bands of 16 bins, then the whole spectrum, then those bands again."""

    def __init__(self, bands: int, width: int, dilations: tuple[int, ...]) -> None:
        super().__init__()
        self.reach = sum(dilations) + 1
        self.bands, coarse, whole = bands // FOLD, 2 * width, 4 * width
        self.down = nn.Linear(FOLD * width, coarse)
        self.before = _Residual(coarse, frames=1)
        self.gather = nn.Linear(self.bands * coarse, whole)
        self.whole = nn.Sequential(*(_Residual(whole, 3, 1, step) for step in dilations))
        self.scatter = nn.Linear(whole, self.bands * coarse)
        self.after = _Residual(coarse)

    def forward(self, fine: Tensor) -> Tensor:
        coarse = self.before(self.down(fine.unflatten(2, (self.bands, -1))).relu())
        normalised = functional.layer_norm(coarse, (self.down.out_features,))
        whole = self.whole(self.gather(normalised.flatten(2).unsqueeze(2)).relu())
        return self.after(self.scatter(whole).reshape_as(coarse) + coarse)


class StridedNet(MaskNet):
    """Takes the noise statistics once a block, and the wide view once in two frames.

    The arguments are `CompactNet`'s. With `deep_filter`, the scores are followed by the taps of
    `pulse.dsp.masking.deep_filtered`.
    """

    frames_at_once = 1024

    def __init__(
        self,
        bins: int,
        outputs: int = 1,
        *,
        width: int = 16,
        fine_layers: int = 1,
        steady_end: bool = True,
        robust_floor: bool = True,
        gating: bool = True,
        deep_filter: bool = False,
    ) -> None:
        super().__init__()
        self.bands, self.outputs = bands_of(bins), outputs
        self.steady_end, self.robust_floor = steady_end, robust_floor
        self.stem = BandConv(1, width, (3, 3 * FOLD), (1, FOLD), (1, FOLD))
        self.slow_stem = BandConv(1, width, (BLOCK_FRAMES, FOLD), (BLOCK_FRAMES, FOLD), bias=False)
        self.position = nn.Parameter(torch.zeros(self.bands * width))
        self.context = _Context(self.bands, width, dilations=(1, 3, 9))
        self.up = nn.Linear(2 * width, FOLD * width)
        self.gate = faint(nn.Linear(2 * width, FOLD * width), 1.0) if gating else None
        # The head is the last fine layer. For each output, a band's biases and then its gains.
        self.fine = nn.Sequential(*(_Residual(width) for _ in range(fine_layers - 1)))
        self.head = faint(
            BandConv(width, outputs * 2 * FOLD, 3 if fine_layers else 1, padding="same")
        )
        self.taps = faint(nn.Linear(width, TAP_ROWS * FOLD), 0.0) if deep_filter else None
        self.reach = BLOCK_FRAMES + _STRIDE * self.context.reach + fine_layers

    def last_layer(self) -> nn.Module:
        return nn.ModuleList([self.head, self.taps]) if self.taps else self.head

    def features(self, magnitude: Tensor, frames: slice = ALL_FRAMES) -> Tensor:
        return block_features(magnitude, frames, self.steady_end, self.robust_floor)

    def score(self, features: Tensor) -> Tensor:
        over_floor, statistics = _in_whole_blocks(features)
        slow = self.slow_stem(statistics.unsqueeze(3)).flatten(2) + self.position
        fine = _grouped(self.stem(over_floor.unsqueeze(3)).flatten(2), BLOCK_FRAMES)
        pairs = _grouped((fine + slow.unsqueeze(2)).relu().flatten(1, 2), _STRIDE)
        coarse = self.context(pairs.mean(2))
        if self.gate:
            pairs = pairs * self.gate(coarse).flatten(2).unsqueeze(2)
        pairs = (pairs + self.up(coarse).flatten(2).unsqueeze(2)).relu()
        fine = self.fine(pairs.flatten(1, 2).unflatten(2, (self.bands, -1)))
        terms = _rows(self.head(fine))
        rows = [b + gain * over_floor for b, gain in zip(terms[::2], terms[1::2], strict=True)]
        rows += _rows(LARGEST_TAP * self.taps(fine).tanh()) if self.taps else []
        return _with_nyquist(torch.stack(rows, 1)[:, :, : features.shape[1]])


def _with_nyquist(scores: Tensor) -> Tensor:
    """That bin takes its neighbour's score."""
    return torch.cat([scores, scores[..., -1:]], -1)


def _grouped(values: Tensor, frames: int) -> Tensor:
    """(batch, frames, size) -> (batch, groups, frames of a group, size)."""
    return values.unflatten(1, (-1, frames))


def _rows(values: Tensor, band: int = FOLD) -> list[Tensor]:
    """(batch, frames, bands, rows times a band's bins) -> for each row, (batch, frames, bins)."""
    return [row.flatten(2) for row in values.split(band, 3)]


class BlockNet(MaskNet):
    """Scores a block of frames as one, from the slow half of a `StridedNet`'s features."""

    outputs, frames_at_once = 1, 4096

    def __init__(self, bins: int, width: int) -> None:
        super().__init__()
        bands = bands_of(bins)
        self.stem = BandConv(
            1, width, (BLOCK_FRAMES, 2 * FOLD), (BLOCK_FRAMES, FOLD), (0, FOLD // 2)
        )
        self.position = nn.Parameter(torch.zeros(bands * width))
        self.context = _Context(bands, width, dilations=(1, 2))
        self.up = nn.Linear(2 * width, FOLD * width)
        self.head = faint(nn.Linear(FOLD * width, 2 * FOLD**2))
        self.reach = BLOCK_FRAMES * (self.context.reach + 1) - 1

    def features(self, magnitude: Tensor, frames: slice = ALL_FRAMES) -> Tensor:
        return block_features(magnitude, frames, steady_end=True, robust=True)

    def score(self, features: Tensor) -> Tensor:
        statistics = _in_whole_blocks(features)[1]
        fine = (self.stem(statistics.unsqueeze(3)).flatten(2) + self.position).relu()
        wide = self.up(self.context(fine))
        bias, gain = _rows(self.head((wide + fine.reshape_as(wide)).relu()), FOLD**2)
        scores = _with_nyquist(bias + gain * _grouped(statistics, BLOCK_FRAMES)[:, :, 0])
        return scores[:, block_of_each_frame(features)].unsqueeze(1)


class Compact(Architecture):
    """`net: compact`, in either form."""

    def build(self, settings: Settings, outputs: int) -> MaskNet:
        keys, form = asdict(settings.of(CompactKeys)), settings.of(LookaheadKeys)
        keys["steady_end"] = form.steady_end
        if not form.strided:
            return CompactNet(settings.stft.bins, outputs, **keys)
        return StridedNet(settings.stft.bins, outputs, **keys, deep_filter=settings.has_deep_filter)
