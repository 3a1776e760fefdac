"""Export a model, with its STFT and inverse, as one ONNX graph from audio to audio."""

import warnings
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional

from pulse.inference.model import Model
from pulse.io.files import replacing
from pulse.stft import window


class _AudioToAudio(nn.Module):
    """`pulse.stft` as convolutions, which every ONNX runtime has."""

    def __init__(self, model: Model, mask: str) -> None:
        super().__init__()
        self.net, self.mask, self.stft = model.net, mask, model.stft
        self.to_mask = model.to_mask
        size, bins, taper = model.stft.n_fft, model.stft.bins, window(model.stft)
        angles = 2 * np.pi * np.outer(np.arange(bins), np.arange(size)) / size
        analysis = np.concatenate([np.cos(angles), -np.sin(angles)]) * taper
        # Every bin but the first and last also stands for its mirror image.
        counts = np.tile([1, *[2] * (bins - 2), 1], 2)[:, None]
        self.analysis, self.synthesis, self.envelope = (
            nn.Parameter(torch.tensor(kernels, dtype=torch.float32).unsqueeze(1))
            for kernels in (analysis, analysis * counts / size, taper[None] ** 2)
        )

    def forward(self, audio: Tensor) -> Tensor:
        half, hop = self.stft.n_fft // 2, self.stft.hop_length
        padded = functional.pad(audio.unsqueeze(1), (half, half + hop - 1))
        spectrum = functional.conv1d(padded, self.analysis, stride=hop)
        real, imaginary = spectrum[:, : self.stft.bins], spectrum[:, self.stft.bins :]
        magnitude = (real.square() + imaginary.square()).sqrt().transpose(1, 2)
        mask = self.to_mask(self.net(magnitude)[:, 0], self.mask).transpose(1, 2)
        summed = functional.conv_transpose1d(
            torch.cat([real * mask, imaginary * mask], 1), self.synthesis, stride=hop
        )
        envelope = functional.conv_transpose1d(
            torch.ones_like(real[:, :1]), self.envelope, stride=hop
        )
        return (summed / envelope.clamp_min(1e-12))[:, 0, half : half + audio.shape[1]]


def export_onnx(model: Model, path: Path, mask: str | None = None) -> None:
    """The graph maps `audio` to `enhanced`, both (channels, samples) at the model's rate."""
    graph = _AudioToAudio(model, mask or model.settings.net.mask).eval()
    axes = {0: "channels", 1: "samples"}
    with replacing(path) as temporary, warnings.catch_warnings(), torch.no_grad():
        # Tracing, because torch.export pins the length at the shapes where layouts change.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            graph,
            (torch.randn(2, 40 * model.stft.hop_length),),
            str(temporary),
            input_names=["audio"],
            output_names=["enhanced"],
            dynamic_axes={"audio": axes, "enhanced": axes},
            opset_version=17,
            dynamo=False,
        )
        content = onnx.load(temporary, format="protobuf")
        onnx.helper.set_model_props(
            content, {"sample_rate": str(model.sample_rate), "pulse_format_version": "1"}
        )
        onnx.save(content, temporary, format="protobuf")
