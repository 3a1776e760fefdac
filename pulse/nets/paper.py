"""The 11-layer CNN of Ito and Sugiyama (2023)."""

from dataclasses import asdict
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from pulse.config.keys import PaperKeys, PatchKeys
from pulse.config.settings import Settings
from pulse.nets.fast_layers import convolve, relu_dropout
from pulse.nets.mask_net import ALL_FRAMES, Architecture, MaskNet
from pulse.nets.window import block_mean, block_of_each_frame, noise_floors, sliding_mean

_CHANNELS = (1, 8, 8, 16, 16, 32, 32, 64, 64, 128, 128)
_KERNELS = (3, 3, 3, 3, 3, 3, 3, 3, 1, 1, 1)
_COMPRESSION = 15
_HAMMING_MEAN_SQUARE = 0.3974
# Compressed magnitudes, relative to the noise floor, lie within about 0.125 of 0.9.
_FLOOR_CENTRE, _FLOOR_GAIN = 0.9, 8.0


class PaperNet(MaskNet):
    """Calling it scores whole clips, with 'same' padding; `score_patches` scores patches.

    Args:
        outputs: Scores for each bin; MixIT has three.
        all_3x3: Use 3 x 3 kernels in every layer, as the paper's baselines do.
        pad_input: Pad a clip once, not at every layer, so that its edges score as patches do.
        compression: "power" raises magnitudes to 1/15; "divide" divides them by 15.
        input_norm: Over a sliding window: "floor" divides the magnitudes by the noise floor's
            level, and centres the compressed input; "level" scales the audio to unit variance;
            "standardise" gives the compressed input zero mean and unit variance.
        init: "default" is torch's initialisation, and "he" that of He et al. (2015).
        dropout: Rate after every layer but the last.
        channel_dropout: Drop whole channels.
        batch_norm: Use batch norm in place of dropout.
    """

    frames_at_once = 256

    def __init__(
        self,
        outputs: int = 1,
        *,
        all_3x3: bool = False,
        pad_input: bool = False,
        compression: str = "power",
        input_norm: str = "none",
        init: str = "default",
        dropout: float = 0.2,
        channel_dropout: bool = False,
        batch_norm: bool = False,
    ) -> None:
        super().__init__()
        kernels = (3,) * len(_KERNELS) if all_3x3 else _KERNELS
        sizes = zip(pairwise((*_CHANNELS, outputs)), kernels, strict=True)
        convolutions = [nn.Conv2d(*channels, kernel) for channels, kernel in sizes]
        self.layers = nn.ModuleList(convolutions)
        self.norms = nn.ModuleList(nn.BatchNorm2d(n) for n in _CHANNELS[1:] if batch_norm)
        self.outputs, self.pad_input = outputs, pad_input
        self.compression, self.input_norm = compression, input_norm
        self.dropout, self.channel_dropout = 0.0 if batch_norm else dropout, channel_dropout
        #: The feature of a magnitude of 0, to pad with. The edge is the net's only clue to a
        #: bin's frequency, and padding with the floor's own level would hide it.
        self._silence = -_FLOOR_GAIN * _FLOOR_CENTRE if input_norm == "floor" else 0.0
        self.reach = sum(kernel // 2 for kernel in kernels)
        if init == "he":
            for layer in convolutions:
                nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
                nn.init.zeros_(layer.get_parameter("bias"))
            with torch.no_grad():
                convolutions[-1].weight *= 0.1

    def last_layer(self) -> nn.Module:
        return self.layers[-1]

    def features(self, magnitude: Tensor, frames: slice = ALL_FRAMES) -> Tensor:
        block = block_of_each_frame(magnitude)

        def local_mean(values: Tensor) -> Tensor:
            return sliding_mean(block_mean(values))[:, block]

        def local_rms(values: Tensor) -> Tensor:
            return (local_mean(values.square().mean(2, keepdim=True)) + 1e-24).sqrt()

        if self.input_norm == "level":
            window_energy = _HAMMING_MEAN_SQUARE * 2 * (magnitude.shape[2] - 1)
            magnitude = magnitude * (window_energy**0.5 / local_rms(magnitude))
        if self.input_norm == "floor":
            magnitude = magnitude * noise_floors(magnitude.square())[1].rsqrt()[:, block]
        if self.compression == "divide":
            plane = magnitude / _COMPRESSION
        else:
            # Three times as fast as a fractional power.
            plane = (magnitude.clamp_min(1e-30).log() / _COMPRESSION).exp()
        if self.input_norm == "floor":
            plane = _FLOOR_GAIN * (plane - _FLOOR_CENTRE)
        if self.input_norm == "standardise":
            level = local_mean(plane.mean(2, keepdim=True))
            centred = plane - level
            variance = local_mean(plane.square().mean(2, keepdim=True)) - level.square()
            plane = centred / (variance.clamp_min(0) + 1e-4 * level.square() + 1e-24).sqrt()
        return plane[:, frames].unsqueeze(-1)

    def score(self, features: Tensor) -> Tensor:
        if self.pad_input:
            return self._run(self._with_silence(features, self.reach), pad=False)
        if self._silence:
            return self._run(self._with_silence(features, 1), pad=True)[..., 1:-1, 1:-1]
        return self._run(features, pad=True)

    def _with_silence(self, features: Tensor, margin: int) -> Tensor:
        return functional.pad(features, (0, 0) + (margin,) * 4, value=self._silence)

    def patches(self, magnitude: Tensor, centres: Tensor) -> Tensor:
        """The features round `centres`, (clips, count, 2), as (clips * count, size, size, 1)."""
        size = 2 * self.reach + 1
        padded = self._with_silence(self.features(magnitude), self.reach)[..., 0]
        windows = padded.unfold(1, size, 1).unfold(2, size, 1)
        clips = torch.arange(len(padded), device=padded.device).unsqueeze(1)
        return windows[clips, centres[..., 0], centres[..., 1]].flatten(0, 1).unsqueeze(-1)

    @staticmethod
    def frames_like(patches: int, bins: int) -> int:
        """The frames of a clip that cost as much as that many patches, at twelve bins each."""
        return max(1, 12 * patches // bins)

    def score_patches(self, patches: Tensor) -> Tensor:
        """Patches of `features`, (count, 17, 17, 1) -> their centres' scores (count, outputs)."""
        return self._run(patches, pad=False).flatten(1)

    def _run(self, features: Tensor, pad: bool) -> Tensor:
        hidden = features.permute(0, 3, 1, 2)
        *inner, last = self.layers
        for index, layer in enumerate(inner):
            hidden = convolve(
                hidden, layer.get_parameter("weight"), layer.get_parameter("bias"), pad
            )
            if self.norms:
                hidden = self.norms[index](hidden)
            if not (self.training and self.dropout):
                hidden = hidden.relu_()
            elif self.channel_dropout:
                hidden = functional.dropout2d(hidden.relu_(), self.dropout)
            else:
                hidden = relu_dropout(hidden, self.dropout)
        return convolve(hidden, last.get_parameter("weight"), last.get_parameter("bias"), pad)


class Paper(Architecture):
    all_3x3 = False
    input_norm: str = PaperKeys.input_norm

    def build(self, settings: Settings, outputs: int) -> MaskNet:
        pad_input, keys = settings.of(PatchKeys).patches > 0, asdict(settings.of(PaperKeys))
        return PaperNet(outputs, all_3x3=self.all_3x3, pad_input=pad_input, **keys)

    def collapse_cause(self) -> str | None:
        if self.input_norm in ("floor", "standardise"):
            return None
        return "its input is almost constant; set 'input_norm: floor' and 'init: he'"


class Paper3x3(Paper):
    all_3x3 = True
