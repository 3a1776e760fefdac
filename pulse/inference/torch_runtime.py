"""A net in torch: building it from weights, running it, and tracing it for ONNX Runtime."""

import copy
import io
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from pulse.inference.runtimes import Extent, Graph, OnnxRuntime, Runtime
from pulse.nets import MaskNet
from pulse.nets.causal import CausalNet
from pulse.nets.compact import Past
from pulse.nets.window import BLOCK_FRAMES

# torch's exporter keeps its state in globals.
_exporting = threading.Lock()
_TRACED_FRAMES, _TRIED_FRAMES = 40, 13
# In ONNX Runtime, more frames take more memory and no less time, unless much of them is overlap.
_FRAMES_AT_ONCE, _LEAST_REACHES = 512, 32
_CHANNEL_BLOCK = 16


def with_weights(build: Callable[[], MaskNet], weights: Mapping[str, Tensor]) -> MaskNet:
    # Building a net draws weights, which must not disturb the caller's generator.
    with torch.random.fork_rng(devices=[]):
        net = build()
    net.load_state_dict(weights)
    return net.eval()


@dataclass(frozen=True)
class TorchRuntime:
    net: MaskNet
    bins: int

    @property
    def extent(self) -> Extent:
        net = self.net
        return Extent(net.reach, net.context_frames, net.frames_at_once, BLOCK_FRAMES)

    @property
    def is_live(self) -> bool:
        return isinstance(self.net, CausalNet)

    @property
    def device(self) -> torch.device:
        return next(self.net.parameters()).device

    @torch.no_grad()
    def features(self, magnitude: np.ndarray) -> Tensor:
        return self.net.eval().features(torch.from_numpy(magnitude).to(self.device))

    @torch.no_grad()
    def score(self, features: Tensor) -> np.ndarray:
        return self.net.score(features).float().cpu().numpy()

    def step(self) -> Graph:
        step, names = NetStep(self.net, self.bins), ("magnitude", "scores", "frames")
        return Graph(traced(step, torch.ones(2, _TRACED_FRAMES, self.bins), names, sum(step.sizes)))

    def has_features_of(self, other: Runtime) -> bool:
        return False

    def exported(self) -> OnnxRuntime:
        """The same net as graphs. It raises whatever the exporter does, or if they differ."""
        net, graphs = copy.deepcopy(self.net).cpu().eval(), {}
        own = TorchRuntime(net, self.bins)
        magnitude = np.random.default_rng(0).rayleigh(size=(1, _TRACED_FRAMES, self.bins))
        magnitude = magnitude.astype(np.float32)
        for method, example, names in (
            ("features", torch.from_numpy(magnitude), ("magnitude", "features", "frames")),
            ("score", own.features(magnitude), ("features", "scores", "frames")),
        ):
            graphs[method] = Graph(traced(_Method(net, method), example, names))
        if self.is_live:
            graphs["step"] = own.step()
        most = max(_FRAMES_AT_ONCE, _LEAST_REACHES * net.reach)
        extent = replace(self.extent, frames_at_once=min(net.frames_at_once, most))
        exported, other = OnnxRuntime(extent, graphs), magnitude[:, :_TRIED_FRAMES]
        # A trace can take the example's length for a constant.
        found, expected = exported.score(exported.features(other)), own.score(own.features(other))
        if not np.abs(found - expected).max() <= 1e-3 * (1 + np.abs(expected).max()):
            raise ValueError("the graph's scores differ from the net's")
        return exported


class _Method(nn.Module):
    def __init__(self, net: MaskNet, name: str) -> None:
        super().__init__()
        # Weights would shift the graph's names, and equal features have to give equal graphs.
        self.net, self.method = net if name == "score" else None, getattr(net, name)

    def forward(self, values: Tensor) -> Tensor:
        return self.method(values)


class NetStep(nn.Module):
    """A causal net, with its whole past in one row of `state` for each channel."""

    def __init__(self, net: MaskNet, bins: int) -> None:
        super().__init__()
        assert isinstance(net, CausalNet)
        self.net = copy.deepcopy(net).cpu()
        self.net.step(torch.zeros(1, 1, bins), past := Past())
        self.shapes = [tuple(kept.shape[1:]) for kept in past.kept]
        self.sizes = [kept.numel() for kept in past.kept]

    def forward(self, magnitude: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        parts = zip(state.split(self.sizes, 1), self.shapes, strict=True)
        past = Past(part.reshape(-1, *shape) for part, shape in parts)
        scores = self.net.step(magnitude, past)[:, 0]
        return scores, torch.cat([kept.flatten(1) for kept in past.kept], 1)


class _OnnxForms(TorchFunctionMode):
    """While a net is traced, gives a few operations the forms that suit ONNX Runtime."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func in (functional.avg_pool2d, functional.max_pool2d):
            return _pool_in_blocks(func, *args, **kwargs or {})
        if func is functional.linear and len(args) == 3 and args[2] is not None:
            # On two axes it becomes one operation with its bias, which is slow to add alone.
            inputs, weight, bias = args
            rows = func(inputs.reshape(-1, int(weight.shape[1])), weight, bias)
            return rows.reshape(*inputs.shape[:-1], int(weight.shape[0]))
        if func is Tensor.unflatten and len(args) == 3 and args[1] >= 0:
            # The exporter would take the example's other lengths for constants.
            values, axis, sizes = args
            return values.reshape(*values.shape[:axis], *sizes, *values.shape[axis + 1 :])
        if func is Tensor.squeeze and len(args) == 2 and args[0].shape[args[1]] == 1:
            # A squeeze would test the length at every call, and a select would copy.
            shape = list(args[0].shape)
            del shape[args[1]]
            return args[0].reshape(shape)
        if func is Tensor.log and not args[0].is_floating_point():
            return args[0].float().log()
        return func(*args, **kwargs or {})


def _pool_in_blocks(pool: Any, planes: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """A pool is vectorised only if its channels are known to fill whole blocks."""
    if (channels := int(planes.shape[1])) % _CHANNEL_BLOCK == 0:
        return pool(planes, *args, **kwargs)
    padded = functional.pad(planes.permute(0, 2, 3, 1), (0, -channels % _CHANNEL_BLOCK))
    padded = padded.reshape(*padded.shape[:3], int(padded.shape[3]))
    pooled = pool(padded.permute(0, 3, 1, 2), *args, **kwargs)
    return pooled.permute(0, 2, 3, 1)[..., :channels].permute(0, 3, 1, 2)


def traced(
    module: nn.Module, example: Tensor, names: tuple[str, str, str], state_size: int = 0
) -> bytes:
    """`names` are those of the input, of the output, and of the input's second axis."""
    examples, inputs, outputs = [example], [names[0]], [names[1]]
    axes = {name: {0: "channels", 1: names[2]} for name in names[:2]}
    if isinstance(module, _Method):
        del axes[names[1]]  # Its frames may lie along another axis.
    if state_size:
        examples.append(torch.zeros(len(example), state_size))
        inputs, outputs = [*inputs, "state"], [*outputs, "next_state"]
        axes |= {name: {0: "channels"} for name in ("state", "next_state")}
    graph = io.BytesIO()
    with _exporting, warnings.catch_warnings(), torch.no_grad(), _OnnxForms():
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
