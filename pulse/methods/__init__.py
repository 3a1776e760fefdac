"""Training methods, and what it takes to write another."""

from pulse.config.settings import Settings
from pulse.config.values import boolean, choice, integer, number, setting
from pulse.data.features import TrainingData
from pulse.methods.base import ClipPhase, Method, Report, TargetedPhase
from pulse.nets import build_net
from pulse.training.phase import Example
from pulse.training.validation import Selection

__all__ = [
    "ClipPhase",
    "Example",
    "Method",
    "Report",
    "Selection",
    "Settings",
    "TargetedPhase",
    "TrainingData",
    "boolean",
    "build_net",
    "choice",
    "integer",
    "number",
    "setting",
]
