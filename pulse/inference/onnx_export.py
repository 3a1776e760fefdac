"""A model as an ONNX graph: from audio to audio, with its STFT and inverse."""

import copy
import io
import threading
import warnings
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional

from pulse.dsp.stft import window
from pulse.inference.model import Model
from pulse.io.files import replacing
from pulse.nets.causal import CausalNet
from pulse.nets.compact import Past

# torch's exporter keeps its state in globals.
_exporting = threading.Lock()


class _Transforms(nn.Module):
    """`pulse.dsp.stft` as convolutions, which every ONNX runtime has."""

    def __init__(self, model: Model, mask: str | None) -> None:
        super().__init__()
        self.stft, self.masking = model.stft, model.masking(mask)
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

    def synthesise(self, spectrum: Tensor, scores: Tensor) -> Tensor:
        """The enhanced frames, overlapped and added."""
        masked = torch.cat(self.masking.apply(spectrum, scores.transpose(1, 2)).unbind(), 1)
        return functional.conv_transpose1d(masked, self.synthesis, None, self.stft.hop_length)[:, 0]


class _WholeAudio(_Transforms):
    def __init__(self, model: Model, mask: str | None) -> None:
        super().__init__(model, mask)
        self.net = model.net

    def forward(self, audio: Tensor) -> Tensor:
        half, hop = self.stft.n_fft // 2, self.stft.hop_length
        spectrum, magnitude = self.analyse(functional.pad(audio, (half, half + hop - 1)))
        summed = self.synthesise(spectrum, self.net(magnitude)[:, 0])
        ones = torch.ones_like(spectrum[0, :, :1])
        envelope = functional.conv_transpose1d(ones, self.envelope, stride=hop)[:, 0]
        return (summed / envelope.clamp_min(1e-12))[:, half : half + audio.shape[1]]


class _NetStep(nn.Module):
    """A causal net, with its whole past in one row of `state` for each channel."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        assert isinstance(model.net, CausalNet)
        self.net = copy.deepcopy(model.net).cpu()
        self.net.step(torch.zeros(1, 1, model.stft.bins), past := Past())
        self.shapes = [tuple(kept.shape[1:]) for kept in past.kept]
        self.sizes = [kept.numel() for kept in past.kept]

    def forward(self, magnitude: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        parts = zip(state.split(self.sizes, 1), self.shapes, strict=True)
        past = Past(part.reshape(-1, *shape) for part, shape in parts)
        scores = self.net.step(magnitude, past)[:, 0]
        return scores, torch.cat([kept.flatten(1) for kept in past.kept], 1)


class _AudioStep(_Transforms):
    """Its state also holds the last hop of the input, and the unfinished hop of the output."""

    def __init__(self, model: Model, mask: str | None) -> None:
        super().__init__(model, mask)
        self.step, hop = _NetStep(model), self.stft.hop_length
        self.sizes = [hop, hop, sum(self.step.sizes)]
        self.synthesis.data /= self.envelope.data + self.envelope.data.roll(hop, 2)

    def forward(self, audio: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        hop, (before, tail, past) = self.stft.hop_length, state.split(self.sizes, 1)
        spectrum, magnitude = self.analyse(torch.cat([before, audio], 1))
        scores, past = self.step(magnitude, past)
        summed = self.synthesise(spectrum, scores)
        enhanced = torch.cat([summed[:, :hop] + tail, summed[:, hop:-hop]], 1)
        return enhanced, torch.cat([audio[:, -hop:], summed[:, -hop:], past], 1)


def export_onnx(model: Model, path: Path, mask: str | None = None) -> None:
    """The graph maps `audio` to `enhanced`, both (channels, samples) at the model's sample rate.

    That of a live model also maps `state` to `next_state`.
    """
    hop, names = model.stft.hop_length, ("audio", "enhanced", "samples")
    audio, properties = torch.ones(2, 40 * hop), {"sample_rate": str(model.sample_rate)}
    if model.is_live:
        step = _AudioStep(model, mask)
        graph = _traced(step, audio, names, sum(step.sizes))
        properties |= {"hop_length": str(hop), "state_size": str(sum(step.sizes))}
    else:
        graph = _traced(_WholeAudio(model, mask), audio, names)
    content = onnx.load_from_string(graph)
    onnx.helper.set_model_props(content, properties | {"pulse_format_version": "1"})
    with replacing(path) as temporary:
        onnx.save(content, temporary, format="protobuf")


def net_step_graph(model: Model) -> bytes:
    """A live model's graph from `magnitude` and `state` to `scores` and `next_state`."""
    step, names = _NetStep(model), ("magnitude", "scores", "frames")
    return _traced(step, torch.ones(2, 40, model.stft.bins), names, sum(step.sizes))


def _traced(
    module: nn.Module, example: Tensor, names: tuple[str, str, str], state_size: int = 0
) -> bytes:
    """`names` are those of the input, of the output, and of their second axis."""
    examples, inputs, outputs = [example], [names[0]], [names[1]]
    axes = {name: {0: "channels", 1: names[2]} for name in names[:2]}
    if state_size:
        examples.append(torch.zeros(len(example), state_size))
        inputs, outputs = [*inputs, "state"], [*outputs, "next_state"]
        axes |= {name: {0: "channels"} for name in ("state", "next_state")}
    graph = io.BytesIO()
    with _exporting, warnings.catch_warnings(), torch.no_grad():
        # Tracing, because torch.export pins the length at the shapes where layouts change.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module.eval(),
            tuple(examples),
            graph,  # type: ignore[arg-type]
            input_names=inputs,
            output_names=outputs,
            dynamic_axes=axes,
            opset_version=17,
            dynamo=False,
        )
    return graph.getvalue()
