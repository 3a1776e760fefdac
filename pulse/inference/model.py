"""A trained net with all that enhancing needs, and its file. torch is imported only on demand."""

import copy
import json
import logging
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pulse import __version__
from pulse.config.settings import Settings, StftSettings
from pulse.dsp.masking import TAP_ROWS, Masking, Scores, deep_filtered
from pulse.errors import PulseError
from pulse.inference.detection import Criteria
from pulse.inference.runtimes import Extent, Graph, OnnxRuntime, Runtime
from pulse.io.files import check_version
from pulse.io.tensors import TensorFile, save_tensors

if TYPE_CHECKING:
    from torch import Tensor

    from pulse.inference.torch_runtime import TorchRuntime
    from pulse.nets import MaskNet

logger = logging.getLogger(__name__)
FORMAT, FORMAT_VERSION = "PULSE model", 1
#: What the names of the harm net's weights start with, among the extras.
HARM_NET_PREFIX = "witness."
_ALL_FRAMES = slice(None)
_INDEX = "model.json"


class Model:
    def __init__(
        self,
        net: "MaskNet",
        settings: Settings,
        extras: "Mapping[str, Tensor] | None" = None,
        criteria: Criteria | None = None,
    ) -> None:
        self.net, self.settings = net, settings
        #: Tensors that the method stored beside the weights.
        self.extras = dict(extras or {})
        #: What makes an event, and its class, as far as the training labels told.
        self.criteria = criteria or Criteria()

    @staticmethod
    def load(path: Path, device: str = "cpu", own_net: str | None = None) -> "Model":
        """On a CPU, a file that holds its nets as graphs is run without torch.

        A net from outside the package is imported only if `own_net` names it too.
        """
        file = TensorFile(path, FORMAT)
        if device == "cpu" and _INDEX in (attachments := file.attachments()):
            return _ExportedModel(file, attachments)
        return _load_in_torch(file, device, own_net)

    def save(self, path: Path, weights: "Mapping[str, Tensor] | None" = None) -> bool:
        """Whether the file can be run without torch."""
        net = copy.deepcopy(self.net) if weights else self.net
        model = Model(net, self.settings, self.extras, self.criteria)
        if weights:
            model.net.load_state_dict(weights)
        content = {
            "pulse_version": __version__,
            "settings": self.settings.flat(),
            "events": asdict(self.criteria),
            "outputs": self.net.outputs,
            "weights": {name: tensor.cpu() for name, tensor in model.net.state_dict().items()},
            "extras": {name: tensor.cpu() for name, tensor in self.extras.items()},
        }
        try:
            attachments = {} if _has_own_net(self.settings) else model._as_graphs()
        except Exception as error:  # Nothing that the exporter does may cost a trained model.
            cause = str(error).partition("\n")[0] or type(error).__name__
            logger.warning("%s: will need torch, since its net did not export: %s", path, cause)
            attachments = {}
        save_tensors(path, FORMAT, FORMAT_VERSION, content, attachments)
        return bool(attachments)

    @property
    def stft(self) -> StftSettings:
        return self.settings.stft

    @property
    def sample_rate(self) -> int:
        return self.settings.clips.sample_rate

    @property
    def frame_seconds(self) -> float:
        return self.stft.hop_length / self.sample_rate

    @property
    def bin_hz(self) -> float:
        return self.sample_rate / self.stft.n_fft

    @property
    def is_gated(self) -> bool:
        """Whether it extracts one class, and has a second, stricter output for events."""
        return self.settings.net.net == "gated"

    @property
    def tap_rows(self) -> slice:
        """Which of the net's outputs are a deep filter's taps: none, for most models."""
        return slice(1, 1 + TAP_ROWS * self.settings.has_deep_filter)

    @property
    def is_live(self) -> bool:
        return self.runtime.is_live

    @property
    def runtime(self) -> Runtime:
        return self._in_torch(self.net)

    @property
    def harm_net(self) -> Runtime | None:
        """The second opinion of the check for harm, if the model was trained with one."""
        return self._torch_harm_net

    def masking(self, kind: str | None = None) -> Masking:
        """The model's own, or that with a "soft" or a "binary" mask."""
        keys = self.settings.net
        return Masking(kind or keys.mask, keys.mask_exponent, keys.mask_floor)

    def scores(self, spectrum: np.ndarray, frames: slice = _ALL_FRAMES) -> np.ndarray:
        """A complex STFT (frames, bins) -> a score for each bin of those frames.

        A positive score means noise.
        """
        return self.all_scores(spectrum, frames).audio

    def mask(self, spectrum: np.ndarray) -> np.ndarray:
        return self.masking().mask(self.scores(spectrum))

    def enhance(self, spectrum: np.ndarray, scores: Scores | None = None) -> np.ndarray:
        """Give its `all_scores` if they are at hand."""
        scores = scores or self.all_scores(spectrum)
        return self.masking().apply(deep_filtered(spectrum, scores.taps), scores.audio)

    def all_scores(
        self, spectrum: np.ndarray, frames: slice = _ALL_FRAMES, checks: bool = False
    ) -> Scores:
        """With `checks`, the harm net runs too, if there is one."""
        net, magnitude, harm = self.runtime, np.abs(spectrum)[None], None
        rows = _scores(net, features := net.features(magnitude), frames)
        if checks and (harm_net := self.harm_net):
            if not harm_net.has_features_of(net):
                features = harm_net.features(magnitude)
            harm = _scores(harm_net, features, frames)[0]
        return Scores(rows[0], rows[1 if self.is_gated else 0], rows[self.tap_rows], harm)

    @cached_property
    def _torch_harm_net(self) -> "TorchRuntime | None":
        from pulse.inference.torch_runtime import with_weights

        names = [name for name in self.extras if name.startswith(HARM_NET_PREFIX)]
        if not names:
            return None
        weights = {name.removeprefix(HARM_NET_PREFIX): self.extras[name] for name in names}
        net = with_weights(lambda: new_harm_net(self.settings), weights)
        return self._in_torch(net.to(self._in_torch(self.net).device))

    def _in_torch(self, net: "MaskNet") -> "TorchRuntime":
        from pulse.inference.torch_runtime import TorchRuntime

        return TorchRuntime(net, self.stft.bins)

    def _as_graphs(self) -> dict[str, bytes]:
        """The file's attachments, which `_ExportedModel` reads."""
        nets = {"net": self._in_torch(self.net), "harm_net": self._torch_harm_net}
        exported = {name: net.exported() for name, net in nets.items() if net}
        index = {
            "format_version": FORMAT_VERSION,
            "settings": self.settings.flat(),
            "events": asdict(self.criteria),
            "nets": {name: asdict(net.extent) for name, net in exported.items()},
        }
        return {_INDEX: json.dumps(index, indent=1).encode()} | {
            f"{name}.{part}.onnx": graph.content
            for name, net in exported.items()
            for part, graph in net.graphs.items()
        }


class _ExportedModel(Model):
    """Runs the file's graphs, until its tensors are asked for: those may then be changed."""

    def __init__(self, file: TensorFile, attachments: Mapping[str, bytes]) -> None:
        def runtime(name: str, extent: dict[str, int]) -> OnnxRuntime:
            parts = ["features", "score"] + ["step"] * (f"{name}.step.onnx" in attachments)
            graphs = {p: Graph(attachments[f"{name}.{p}.onnx"], str(file.path)) for p in parts}
            return OnnxRuntime(Extent(**extent), graphs)

        try:
            index = json.loads(attachments[_INDEX])
            check_version(file.path, index["format_version"], FORMAT_VERSION)
            self.settings, self._file = Settings.from_flat(index["settings"]), file
            self._nets = {name: runtime(name, extent) for name, extent in index["nets"].items()}
            self._net, self.criteria = self._nets["net"], Criteria(**index.get("events", {}))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise file.damaged() from error

    @cached_property
    def net(self) -> "MaskNet":  # type: ignore[override]
        return self._loaded.net

    @cached_property
    def extras(self) -> "dict[str, Tensor]":  # type: ignore[override]
        return self._loaded.extras

    @property
    def runtime(self) -> Runtime:
        return super().runtime if "net" in vars(self) else self._net

    @property
    def harm_net(self) -> Runtime | None:
        return super().harm_net if "extras" in vars(self) else self._nets.get("harm_net")

    @cached_property
    def _loaded(self) -> Model:
        return _load_in_torch(self._file, "cpu", None)


def new_harm_net(settings: Settings) -> "MaskNet":
    """Its shape is part of the model's format."""
    from pulse.nets.compact import CompactNet
    from pulse.nets.strided import BlockNet

    if settings.is_strided:
        return BlockNet(settings.stft.bins, width=8)
    return CompactNet(settings.stft.bins, width=8, fine_layers=1, steady_end=True)


def require_torch(reason: str) -> None:
    """A machine that only enhances may have none."""
    try:
        import torch  # noqa: F401
    except (ImportError, OSError) as error:
        raise PulseError(f"{reason}, which does not load here ({error})") from error


def _load_in_torch(file: TensorFile, device: str, own_net: str | None) -> Model:
    cure = "'pulse export --model OLD.pt NEW.pt' has been run on it, on another machine"
    need = f"until {cure}, this model" if device == "cpu" else f"device '{device}'"
    require_torch(f"{file.path}: {need} needs torch")
    import torch

    from pulse.inference.torch_runtime import with_weights
    from pulse.nets import build_net

    if device.startswith("cuda") and not torch.cuda.is_available():
        raise PulseError(f"device is '{device}', but torch sees no GPU; use 'cpu'")
    content = file.content(FORMAT_VERSION)
    settings = Settings.from_flat(content["settings"])
    if _has_own_net(settings) and (name := settings.net.net) != own_net:
        raise PulseError(
            f"{file.path}: its net is {name}, and importing that runs its code; if you trust it, "
            f"give --net {name}, or net='{name}' in Python"
        )
    net = with_weights(lambda: build_net(settings, content["outputs"]), content["weights"])
    criteria = Criteria(**content.get("events", {}))
    return Model(net.to(device), settings, content.get("extras"), criteria)


def _has_own_net(settings: Settings) -> bool:
    return ":" in settings.net.net


def _scores(net: Runtime, features: Any, frames: slice) -> np.ndarray:
    parts, wanted, extent = [], range(features.shape[1])[frames], net.extent
    # In tiles, so that the activations stay small. A short last one would be mostly overlap.
    size = -(-len(wanted) // max(1, round(len(wanted) / extent.frames_at_once)))
    for start in wanted[::size]:
        first = max(0, start - extent.reach) // extent.block_frames * extent.block_frames
        stop = min(start + size, wanted.stop)
        scores = net.score(features[:, first : stop + extent.reach])
        parts.append(scores[0, :, start - first : stop - first])
    return np.concatenate(parts, 1)
