"""Training methods. Each is one module, whose `plan` returns a list of phases."""

from importlib import import_module

from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.methods.phase import Phase


def plan_phases(settings: Settings, data: TrainingData) -> list[Phase]:
    """The phases in order. The last one's net is the result."""
    return import_module(f"{__name__}.{settings.method.method}").plan(settings, data)
