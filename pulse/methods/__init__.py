"""Training methods, one to a file, and what it takes to write another."""

from pulse.config.values import boolean, choice, integer, number, setting
from pulse.methods.method import Method
from pulse.nets import build_net
from pulse.phases.clip_phase import ClipPhase, Report
from pulse.phases.targeted import TargetedPhase

__all__ = [
    "ClipPhase",
    "Method",
    "Report",
    "TargetedPhase",
    "boolean",
    "build_net",
    "choice",
    "integer",
    "number",
    "setting",
]
