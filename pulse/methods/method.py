"""What a method is, and the phases that a YAML leads to."""

from pulse.config.parts import Part, load_part
from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.phases.clip_phase import ClipPhase
from pulse.phases.folder_check import Probe
from pulse.phases.witness import WITNESS_STEPS, Witness
from pulse.training.validation import Selection


class Method(Part):
    """A way to train: its keys, its phases, its choice of checkpoint and its advice."""

    kind = "method"

    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        """The phases in order. The last one's `result` is the model."""
        raise NotImplementedError

    def selection(self, settings: Settings, data: TrainingData) -> Selection:
        """The rule that picks one of the last phase's checkpoints."""
        return Selection(settings.train.select, data)

    def collapse_cause(self, removes_all: bool) -> str:
        """The likely reason for a mask that removes, or keeps, nearly every bin."""
        return "the learning rate is too high"


def chosen_method(settings: Settings) -> Method:
    return settings.of(load_part("method", settings.method.method))


def plan_phases(settings: Settings, data: TrainingData) -> list[ClipPhase]:
    """The method's phases, after the probe and the witness, which only check."""
    phases = chosen_method(settings).plan(settings, data)
    if settings.method.probe_steps and not any(isinstance(phase, Probe) for phase in phases):
        phases = [Probe(settings, data), *phases]
    # Built last, so that the other nets draw the same weights with it and without it.
    if phases[-1].steps >= WITNESS_STEPS:
        phases = [Witness(settings, data), *phases]
    return phases
