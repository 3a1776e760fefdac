"""A model as an ONNX graph: from audio to audio, with its STFT and inverse."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional

from pulse.dsp.channels import DEAD_BELOW, LEAST_MAGNITUDE
from pulse.dsp.masking import neighbours
from pulse.dsp.offset import SILENT_SAMPLES, TAPER, WINDOW_FRAMES, offset_reach
from pulse.dsp.stft import window
from pulse.inference.model import Model
from pulse.inference.torch_runtime import NetStep, traced
from pulse.io.files import replacing


class _Transforms(nn.Module):
    """`pulse.dsp.stft` as convolutions, which every ONNX runtime has."""

    def __init__(self, model: Model, mask: str | None) -> None:
        super().__init__()
        self.stft, self.masking = model.stft, model.masking(mask)
        self.links_channels = model.settings.net.link_channels
        size, bins, taper = model.stft.n_fft, model.stft.bins, window(model.stft)
        angles = 2 * np.pi * np.outer(np.arange(bins), np.arange(size)) / size
        analysis = np.concatenate([np.cos(angles), -np.sin(angles)]) * taper
        # Every bin but the first and last also stands for its mirror image.
        counts = np.tile([1, *[2] * (bins - 2), 1], 2)[:, None]
        self.analysis, self.synthesis, self.envelope = (
            nn.Parameter(torch.tensor(kernels, dtype=torch.float32).unsqueeze(1))
            for kernels in (analysis, analysis * counts / size, taper[None] ** 2)
        )

    def analyse(self, padded: Tensor) -> tuple[Tensor, Tensor]:
        """The two parts, (2, channels, bins, frames), and magnitudes (channels, frames, bins)."""
        spectrum = functional.conv1d(padded[:, None], self.analysis, stride=self.stft.hop_length)
        real, imaginary = spectrum[:, : self.stft.bins], spectrum[:, self.stft.bins :]
        magnitude = (real.square() + imaginary.square()).sqrt().transpose(1, 2)
        return torch.stack([real, imaginary]), magnitude

    def synthesise(
        self, spectrum: Tensor, magnitude: Tensor, scores: Tensor, taps: Sequence[Tensor] = ()
    ) -> Tensor:
        """The enhanced frames, overlapped and added."""
        if self.links_channels:  # As `linked_scores`.
            levels = (magnitude + LEAST_MAGNITUDE).log().mean(2, keepdim=True)
            is_dead = levels < levels.amax(0, keepdim=True) - DEAD_BELOW
            scores, chosen = scores.masked_fill(is_dead, torch.inf).min(0, keepdim=True)
            taps = [row.gather(0, chosen) for row in taps]
        if taps:
            spectrum = self._deep_filtered(spectrum, [row.transpose(1, 2) for row in taps])
        masked = torch.cat(self.masking.apply(spectrum, scores.transpose(1, 2)).unbind(), 1)
        return functional.conv_transpose1d(masked, self.synthesis, None, self.stft.hop_length)[:, 0]

    def _deep_filtered(self, spectrum: Tensor, taps: Sequence[Tensor]) -> Tensor:
        """As `pulse.dsp.masking.deep_filtered`, since ONNX has no complex numbers."""
        filtered = spectrum
        for real, imaginary, bins in zip(
            taps[::2], taps[1::2], neighbours(self.stft.bins), strict=True
        ):
            near = spectrum[:, :, torch.from_numpy(bins)]
            filtered = filtered + real * near + imaginary * torch.stack([-near[1], near[0]])
        return filtered


def _without_offset(audio: Tensor, frame: int) -> Tensor:
    """As `pulse.dsp.offset.without_offset`."""
    block = frame // 2

    def blocks(values: Tensor) -> Tensor:
        padded = functional.pad(values, (0, block - 1))
        return padded[:, : padded.shape[1] // block * block].reshape(values.shape[0], -1, block)

    def tapered(terms: Tensor) -> Tensor:
        taper = torch.tensor(TAPER, dtype=torch.float32)[None, None]
        return functional.conv1d(terms.sum(2)[:, None], taper, padding=len(TAPER) // 2)[:, 0]

    rows, ramp = blocks(audio), torch.arange(block) / block
    is_heard = (rows.abs().amax(2, keepdim=True) > 0).float()
    means = tapered(rows) / tapered(blocks(torch.ones_like(audio)) * is_heard).clamp_min(1e-9)
    offset = means[:, :-1, None] * (1 - ramp) + means[:, 1:, None] * ramp
    return (rows - offset * is_heard).flatten(1)[:, : audio.shape[1]]


def _without_trailing_offset(audio: Tensor, exists: Tensor, frame: int) -> Tensor:
    """As `CausalOffsetFilter`. `exists` is 1 for a sample, and 0 before the first."""
    size = WINDOW_FRAMES // 2 * frame

    def sums(terms: Tensor) -> Tensor:
        totals = functional.pad(terms.double(), (size, 0)).cumsum(1)
        return totals[:, size:] - totals[:, :-size]

    counts = sums(exists).clamp_min(1)
    mean = sums(sums(audio) / counts) / counts
    sizes = functional.pad(audio.abs(), (SILENT_SAMPLES - 1, 0))[:, None]
    return (audio - mean.float()) * (functional.max_pool1d(sizes, SILENT_SAMPLES, 1)[:, 0] > 0)


class _WholeAudio(_Transforms):
    def __init__(self, model: Model, mask: str | None) -> None:
        super().__init__(model, mask)
        self.net, self.tap_rows = model.net, model.tap_rows

    def forward(self, audio: Tensor) -> Tensor:
        half, hop = self.stft.n_fft // 2, self.stft.hop_length
        if self.stft.remove_offset:
            audio = _without_offset(audio, self.stft.n_fft)
        spectrum, magnitude = self.analyse(functional.pad(audio, (half, half + hop - 1)))
        scores = self.net(magnitude)
        taps = [scores[:, row] for row in range(self.tap_rows.start, self.tap_rows.stop)]
        summed = self.synthesise(spectrum, magnitude, scores[:, 0], taps)
        ones = torch.ones_like(spectrum[0, :, :1])
        envelope = functional.conv_transpose1d(ones, self.envelope, stride=hop)[:, 0]
        return (summed / envelope.clamp_min(1e-12))[:, half : half + audio.shape[1]]


class _AudioStep(_Transforms):
    """Its state also holds the last hop of the input, and the unfinished hop of the output.

    For the offset, it holds the input within reach, and which of those samples exist.
    """

    def __init__(self, model: Model, mask: str | None) -> None:
        super().__init__(model, mask)
        self.step, hop = NetStep(model.net, self.stft.bins), self.stft.hop_length
        self.reach = offset_reach(self.stft.n_fft, is_causal=True)
        self.sizes = [hop, hop, sum(self.step.sizes), *[self.reach] * (2 * self.stft.remove_offset)]
        self.synthesis.data /= self.envelope.data + self.envelope.data.roll(hop, 2)

    def forward(self, audio: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        hop, (before, tail, past, *recent) = self.stft.hop_length, state.split(self.sizes, 1)
        if recent:
            exists = torch.cat([recent[1], torch.ones_like(audio)], 1)
            joined = torch.cat([recent[0], audio], 1)
            audio = _without_trailing_offset(joined, exists, self.stft.n_fft)[:, self.reach :]
            recent = [joined[:, -self.reach :], exists[:, -self.reach :]]
        spectrum, magnitude = self.analyse(torch.cat([before, audio], 1))
        scores, past = self.step(magnitude, past)
        summed = self.synthesise(spectrum, magnitude, scores)
        enhanced = torch.cat([summed[:, :hop] + tail, summed[:, hop:-hop]], 1)
        return enhanced, torch.cat([audio[:, -hop:], summed[:, -hop:], past, *recent], 1)


def export_onnx(model: Model, path: Path, mask: str | None = None) -> None:
    """The graph maps `audio` to `enhanced`, both (channels, samples) at the model's sample rate.

    That of a live model also maps `state` to `next_state`.
    """
    hop, names = model.stft.hop_length, ("audio", "enhanced", "samples")
    audio, properties = torch.ones(2, 40 * hop), {"sample_rate": str(model.sample_rate)}
    if model.is_live:
        step = _AudioStep(model, mask)
        graph = traced(step, audio, names, sum(step.sizes))
        properties |= {"hop_length": str(hop), "state_size": str(sum(step.sizes))}
    else:
        graph = traced(_WholeAudio(model, mask), audio, names)
    content = onnx.load_from_string(graph)
    onnx.helper.set_model_props(content, properties | {"pulse_format_version": "1"})
    with replacing(path) as temporary:
        onnx.save(content, temporary, format="protobuf")
