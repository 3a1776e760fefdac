"""PULSE: train an audio denoiser from noisy recordings, with no clean audio."""

from typing import TYPE_CHECKING, Any

from pulse.errors import PulseError, PulseWarning

if TYPE_CHECKING:
    from pulse.api.train import train
    from pulse.inference.enhancer import Enhancer

__version__ = "0.1.0"
__all__ = ["Enhancer", "PulseError", "PulseWarning", "train"]


def __getattr__(name: str) -> Any:
    # Loaded on demand: `pulse --help` should not wait for numpy.
    if name == "Enhancer":
        from pulse.inference.enhancer import Enhancer

        return Enhancer
    if name == "train":
        from pulse.api.train import train

        return train
    raise AttributeError(f"module 'pulse' has no attribute {name!r}")
