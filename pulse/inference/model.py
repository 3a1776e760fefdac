"""A trained net with all that enhancing needs, and its file."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pulse import __version__
from pulse.config.settings import Settings
from pulse.dsp.masking import SOFT, Masking
from pulse.errors import PulseError
from pulse.io.tensors import load_tensors, save_tensors
from pulse.nets import CompactNet, MaskNet, build_net
from pulse.nets.causal import CausalNet
from pulse.nets.mask_net import ALL_FRAMES

FORMAT, FORMAT_VERSION = "PULSE model", 1
#: What the names of the harm net's weights start with, among the extras.
HARM_NET_PREFIX = "witness."


class Model:
    def __init__(
        self, net: MaskNet, settings: Settings, extras: Mapping[str, Tensor] | None = None
    ) -> None:
        self.net, self.settings = net, settings
        #: Tensors that the method stored beside the weights.
        self.extras = dict(extras or {})
        self.stft, self.sample_rate = settings.stft, settings.clips.sample_rate
        self.frame_seconds = self.stft.hop_length / self.sample_rate
        self.is_live = isinstance(net, CausalNet)

    @classmethod
    def load(cls, path: Path, device: str = "cpu", own_net: str | None = None) -> "Model":
        """A net from outside the package is imported only if `own_net` names it too."""
        if device.startswith("cuda") and not torch.cuda.is_available():
            raise PulseError(f"device is '{device}', but torch sees no GPU; use 'cpu'")
        content = load_tensors(path, FORMAT, FORMAT_VERSION)
        settings = Settings.from_flat(content["settings"])
        if ":" in (name := settings.net.net) and name != own_net:
            raise PulseError(
                f"{path}: its net is {name}, and importing that runs its code; if you trust it, "
                f"give --net {name}, or net='{name}' in Python"
            )
        # Building a net draws weights, which must not disturb the caller's generator.
        with torch.random.fork_rng(devices=[]):
            net = build_net(settings, content["outputs"])
        net.load_state_dict(content["weights"])
        return cls(net.to(device).eval(), settings, content.get("extras"))

    def save(self, path: Path, weights: Mapping[str, Tensor] | None = None) -> None:
        content = {
            "pulse_version": __version__,
            "settings": self.settings.flat(),
            "outputs": self.net.outputs,
            "weights": {k: v.cpu() for k, v in (weights or self.net.state_dict()).items()},
            "extras": {name: tensor.cpu() for name, tensor in self.extras.items()},
        }
        save_tensors(path, FORMAT, FORMAT_VERSION, content)

    def masking(self, kind: str | None = None) -> Masking:
        """The model's own, or that with a "soft" or a "binary" mask."""
        keys = self.settings.net
        return Masking(kind or keys.mask, keys.mask_exponent, keys.mask_floor)

    def scores(self, spectrum: np.ndarray, frames: slice = ALL_FRAMES) -> np.ndarray:
        """A complex STFT (frames, bins) -> a score for each bin of those frames.

        A positive score means noise.
        """
        return _scores(self.net, _features(self.net, spectrum), frames)

    def mask(self, spectrum: np.ndarray) -> np.ndarray:
        return self.masking().mask(self.scores(spectrum))

    def enhance(self, spectrum: np.ndarray) -> np.ndarray:
        return self.masking().apply(spectrum, self.scores(spectrum))

    @cached_property
    def harm_net(self) -> MaskNet | None:
        """The second opinion of the check for harm, if the model was trained with one."""
        names = [name for name in self.extras if name.startswith(HARM_NET_PREFIX)]
        if not names:
            return None
        with torch.random.fork_rng(devices=[]):
            net = new_harm_net(self.stft.bins)
        net.load_state_dict(
            {name.removeprefix(HARM_NET_PREFIX): self.extras[name] for name in names}
        )
        return net.to(next(self.net.parameters()).device)

    def checked_scores(
        self, spectrum: np.ndarray, frames: slice = ALL_FRAMES
    ) -> tuple[np.ndarray, np.ndarray]:
        """`scores`, and the harm net's mask."""
        assert self.harm_net
        features = _features(self.harm_net, spectrum)
        is_alike = type(self.net) is CompactNet and self.net.steady_end
        scores = _scores(self.net, features, frames) if is_alike else self.scores(spectrum, frames)
        return scores, SOFT.mask(_scores(self.harm_net, features, frames))


def new_harm_net(bins: int) -> MaskNet:
    """Its shape is part of the model's format."""
    return CompactNet(bins, width=8, fine_layers=1, steady_end=True)


@torch.no_grad()
def _features(net: MaskNet, spectrum: np.ndarray) -> Tensor:
    magnitude = torch.from_numpy(np.abs(spectrum))[None].to(next(net.parameters()).device)
    return net.eval().features(magnitude)


@torch.no_grad()
def _scores(net: MaskNet, features: Tensor, frames: slice) -> np.ndarray:
    parts, wanted = [], range(features.shape[1])[frames]
    # In tiles, so that the activations stay small.
    for start in wanted[:: net.frames_at_once]:
        first, stop = max(0, start - net.reach), min(start + net.frames_at_once, wanted.stop)
        scores = net.score(features[:, first : stop + net.reach])
        parts.append(scores[0, 0, start - first : stop - first])
    return torch.cat(parts).float().cpu().numpy()
