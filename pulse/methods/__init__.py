"""Training methods. Each is one file that plans a list of phases."""

from collections.abc import Callable

from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.errors import PulseError
from pulse.methods import mixit, noisy_target, pu, remix, supervised
from pulse.methods.phase import Phase

METHODS: dict[str, Callable[[Settings, TrainingData], list[Phase]]] = {
    "pu": pu.plan,
    "remix": remix.plan,
    "supervised": supervised.plan,
    "mixit": mixit.plan,
    "noisy_target": noisy_target.plan,
}


def plan_phases(settings: Settings, data: TrainingData) -> list[Phase]:
    """The phases in order. The last one's net is the result."""
    if settings.method.method not in METHODS:
        raise PulseError(f"method: '{settings.method.method}' is not one of {', '.join(METHODS)}")
    return METHODS[settings.method.method](settings, data)
