"""A trained net with all that enhancing needs, and its file."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pulse import __version__
from pulse.config.settings import Settings
from pulse.errors import PulseError
from pulse.io.tensors import load_tensors, save_tensors
from pulse.nets import MaskNet, build_net

FORMAT, FORMAT_VERSION = "PULSE model", 1


class Model:
    def __init__(
        self, net: MaskNet, settings: Settings, extras: Mapping[str, Tensor] | None = None
    ) -> None:
        self.net, self.settings = net, settings
        #: Tensors that the method stored beside the weights.
        self.extras = dict(extras or {})
        self.stft, self.sample_rate = settings.stft, settings.clips.sample_rate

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

    @torch.no_grad()
    def scores(self, spectrum: np.ndarray) -> Tensor:
        """A complex STFT (frames, bins) -> a score for each bin; positive means noise."""
        magnitude = torch.from_numpy(np.abs(spectrum))[None].to(next(self.net.parameters()).device)
        features, reach = self.net.eval().features(magnitude), self.net.reach
        parts = []
        # In tiles, so that the activations stay small.
        for start in range(0, len(spectrum), self.net.frames_at_once):
            first, stop = max(0, start - reach), start + self.net.frames_at_once
            scores = self.net.score(features[:, first : stop + reach])
            parts.append(scores[0, 0, start - first : stop - first])
        return torch.cat(parts).cpu()

    def mask(self, spectrum: np.ndarray) -> np.ndarray:
        return to_mask(self.scores(spectrum), self.settings.net.mask).numpy()


def to_mask(scores: Tensor, kind: str) -> Tensor:
    return (scores < 0).float() if kind == "binary" else (-scores).sigmoid()
