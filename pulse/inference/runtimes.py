"""What enhancing needs of a net, and ONNX Runtime as the way to have it without torch."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from pulse.errors import PulseError
from pulse.threads import thread_count

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

# More than these only wait for each other.
_MOST_THREADS = 8


@dataclass(frozen=True)
class Extent:
    """A net's lengths in frames, which `MaskNet` describes."""

    reach: int
    context_frames: int
    frames_at_once: int
    #: Its statistics are kept for blocks of so many frames, so a piece starts on a block.
    block_frames: int


class Runtime(Protocol):
    """A net, in torch or as ONNX graphs. Features stay in the runtime's own kind of array."""

    @property
    def extent(self) -> Extent: ...

    @property
    def is_live(self) -> bool: ...

    def features(self, magnitude: np.ndarray) -> Any:
        """(batch, frames, bins) -> (batch, frames, ...)."""

    def score(self, features: Any) -> np.ndarray:
        """(batch, frames, ...) -> (batch, outputs, frames, bins)."""

    def step(self) -> "Graph":
        """A live net, from `magnitude` and `state` to `scores` and `next_state`."""

    def has_features_of(self, other: "Runtime") -> bool:
        """True only if the features of one will do for the other."""


@dataclass
class Graph:
    """An ONNX graph. `source` is what an error names."""

    content: bytes = field(repr=False)
    source: str = field(default="the model", compare=False)
    _sessions: dict[object, Any] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        # ONNX lets a tensor lie in any other file, which it has to name under this key.
        if b"location" in self.content:
            raise PulseError(f"{self.source}: its graph refers to other files, so it is not run")

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph, (self.content, self.source)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        session = self.session(min(thread_count(), _MOST_THREADS))
        return session.run(None, {session.get_inputs()[0].name: values})[0]

    def session(self, threads: int, **sizes: int) -> "InferenceSession":
        """`sizes` fix the lengths of the inputs' axes, by their names."""
        # A forked process has none of the threads of its parent's session.
        key = threads, threads > 1 and os.getpid(), *sizes.items()
        if key not in self._sessions:
            self._sessions[key] = self._opened(threads, sizes)
        return self._sessions[key]

    def _opened(self, threads: int, sizes: dict[str, int]) -> "InferenceSession":
        # Or it would report to its maker over the network. This is read as it loads.
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = threads, 4
        # With these, each graph would keep room for its own activations, at every length.
        options.enable_cpu_mem_arena = options.enable_mem_pattern = bool(sizes)
        options.add_session_config_entry("session.load_model_format", "ONNX")
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        for axis, size in sizes.items():
            options.add_free_dimension_override_by_name(axis, size)
        try:
            return onnxruntime.InferenceSession(self.content, options, ["CPUExecutionProvider"])
        except Exception as error:  # Its errors have no other class in common.
            raise PulseError(
                f"{self.source}: onnxruntime {onnxruntime.__version__} cannot open its graph "
                f"({error}); upgrade it, or write the model anew with 'pulse export'"
            ) from error


@dataclass(frozen=True)
class OnnxRuntime:
    extent: Extent
    #: "features", "score" and, for a live net, "step".
    graphs: dict[str, Graph]

    @property
    def is_live(self) -> bool:
        return "step" in self.graphs

    def features(self, magnitude: np.ndarray) -> np.ndarray:
        return self.graphs["features"](magnitude.astype(np.float32, copy=False))

    def score(self, features: np.ndarray) -> np.ndarray:
        return self.graphs["score"](features)

    def step(self) -> Graph:
        return self.graphs["step"]

    def has_features_of(self, other: Runtime) -> bool:
        return (
            isinstance(other, OnnxRuntime) and other.graphs["features"] == self.graphs["features"]
        )
