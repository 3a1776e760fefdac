"""Train the method that the settings name, and write the experiment's model and summary."""

import copy
import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from itertools import takewhile
from typing import Any

import torch

from pulse.config.keys import load_part
from pulse.config.settings import NO_MODEL, Settings
from pulse.data.features import TrainingData
from pulse.errors import PulseError
from pulse.inference.faintness import harm_in_words
from pulse.inference.model import Model
from pulse.methods.base import ClipPhase, Method, Report
from pulse.methods.checks import with_checks
from pulse.nets import chosen_architecture
from pulse.progress import Forecast
from pulse.recipe.event_criteria import learn_criteria
from pulse.recipe.experiment import Experiment
from pulse.recipe.init_model import InitModel
from pulse.training.checkpoints import Checkpoints
from pulse.training.curves import Curves
from pulse.training.diagnosis import bandwidth_warnings, collapse_of
from pulse.training.harm_review import review_harm
from pulse.training.ranks import Ranks
from pulse.training.trainer import Order, Trainer
from pulse.training.validation import Validation

logger = logging.getLogger(__name__)
# A mask that is constant this early has not collapsed: it has yet to learn.
_STEPS_TO_LEARN = 100
# Training stops once the mask has been constant for this share of the steps.
_PATIENCE = 0.1
_LOOKS_FOR_A_COLLAPSE = _SETS_OF_CLIPS = 8
# A line of history holds the value of a constant mask, which names the collapse.
_COLLAPSES = ("removes", "keeps")


def chosen_method(settings: Settings) -> Method:
    return settings.of(load_part("method", settings.method.method))


def plan_phases(settings: Settings, data: TrainingData) -> list[ClipPhase]:
    return with_checks(chosen_method(settings).plan(settings, data), settings, data)


class Fit:
    """One rank's part in stage 3. It is the trainer's `Judge`."""

    def __init__(
        self, settings: Settings, data: TrainingData, experiment: Experiment, ranks: Ranks
    ) -> None:
        self.settings, self.data, self.experiment, self.ranks = settings, data, experiment, ranks
        self.method = chosen_method(settings)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(settings.train.seed)
            phases = [phase.to(ranks.device) for phase in plan_phases(settings, data)]
        if settings.train.init_digest != NO_MODEL:
            self._start_from_model(phases[-1])
        self.selection = self.method.selection(settings, data)
        self.model = Model(phases[-1].result, settings)
        checkpoints = Checkpoints(experiment.checkpoints)
        self._curves, self._clips_due = Curves(), 0
        self.trainer = Trainer(
            phases, self, checkpoints, ranks, settings.run.micro_batch, self._curves.add_values
        )
        self.report = Report()
        self._forecast = Forecast(phases[-1].steps)

    def _start_from_model(self, phase: ClipPhase) -> None:
        """A checkpoint then overrides it. Teachers and checks start anew, and so owe it nothing.

        The model may erase this signal, and a first round that it labelled would never regain it.
        """
        if not (path := self.experiment.init_model(self.settings.train.init_digest)).exists():
            raise PulseError(f"{path}: missing; give the model to start from as --init-model")
        model = InitModel(path)
        for net in (phase.net, phase.result):
            model.load_into(net)

    def run(self, poll: Callable[[], Order]) -> bool:
        """Train, asking `poll` after each step. False if that stopped it."""

        def after_step() -> Order:
            self._forecast.update(self.trainer.records[-1].step)
            return poll()

        self._take(Report(bandwidth_warnings(self.data, self.settings.clips.sample_rate)))
        if self.ranks.is_first:
            self._curves.open(self.experiment.curves)
        is_finished = self.trainer.run(after_step, lambda phase: self._take(phase.report()))
        if is_finished:
            self._write_results()
        return is_finished

    def is_due(self, step: int) -> bool:
        phase, count = self.trainer.phases[-1], self.settings.train.validations
        if self.selection.name == "last" and not self.settings.run.keep_snapshots:
            # Nothing is being chosen, so this only looks for a collapse.
            if step < _STEPS_TO_LEARN:
                return False
            count = _LOOKS_FOR_A_COLLAPSE
        if count:
            return step * count // phase.steps > (step - 1) * count // phase.steps
        return step % phase.steps_per_epoch == 0

    def judge(self, step: int) -> tuple[dict[str, Any], dict[str, float]]:
        with self.trainer.phases[-1].autocast():
            result = self.selection.validate(self.model, self.ranks)
            if step >= _STEPS_TO_LEARN:
                result = replace(result, collapse=self._agreed_collapse(result))
        values = {"kept_bins": result.kept_bins, "kept_energy": result.kept_energy}
        if result.collapse:
            values["constant_mask"] = _COLLAPSES.index(result.collapse)
        if result.silent:
            values["silent_clips"] = result.silent
        if result.mean is not None:
            values[f"valid_{self.selection.name}"] = result.mean
        if self.settings.run.keep_snapshots and self.ranks.is_first:
            self.model.save(self.experiment.snapshots / f"{step:08d}.pt")
        if step >= self._clips_due:
            steps = self.trainer.phases[-1].steps
            self._clips_due = min(steps, step + steps // _SETS_OF_CLIPS)
            self._curves.add_clips(self.model, self.data.valid_noisy, step)
        return asdict(result), values

    def _agreed_collapse(self, result: Validation) -> str | None:
        """Ranks round differently, and must all stop or all go on."""
        collapse = collapse_of(self.model, self.data.noisy, result)
        votes = self.ranks.sum(torch.tensor([float(collapse is not None)]))
        return collapse if votes.item() == self.ranks.size else None

    def gives_up(self, history: Sequence[dict[str, Any]]) -> bool:
        validations = [line for line in reversed(history) if "kept_bins" in line]
        constant = list(takewhile(lambda line: "constant_mask" in line, validations))
        patience = max(_STEPS_TO_LEARN, _PATIENCE * self.trainer.phases[-1].steps)
        return bool(constant) and constant[0]["step"] - constant[-1]["step"] >= patience

    def prefers(self, new: dict[str, Any], best: dict[str, Any]) -> bool:
        return self.selection.prefers(Validation(**new), Validation(**best))

    def higher(self, new: dict[str, Any], peak: dict[str, Any]) -> dict[str, Any]:
        return peak if self.selection.is_decline(Validation(**new), Validation(**peak)) else new

    def _take(self, report: Report) -> None:
        self.report.warnings.extend(report.warnings)
        self.report.facts.update(report.facts)
        self.report.tensors.update(report.tensors)
        for warning in report.warnings:
            logger.warning("%s", warning)

    def _collapse_warnings(self, collapse: str | None) -> list[str]:
        record, steps = self.trainer.records[-1], self.trainer.phases[-1].steps
        assert record.best is not None
        warnings = []
        if collapse:
            warnings.append(f"The model has collapsed: it {self._symptom_and_cause(collapse)}")
        if record.gave_up or (not collapse and "constant_mask" in record.history[-1]):
            last = _COLLAPSES[record.history[-1]["constant_mask"]]
            end = f"stopped at step {record.step} of {steps}" if record.gave_up else "ended"
            cause = "." if collapse else f" that {self._symptom_and_cause(last)}"
            warnings.append(
                f"Training {end} with a constant mask{cause} The model is the best checkpoint, "
                f"that of step {record.best['step']}."
            )
        return warnings

    def _symptom_and_cause(self, collapse: str) -> str:
        if (steps := self.trainer.phases[-1].steps) < _STEPS_TO_LEARN:
            cause = f"it was trained for only {steps} step{'s' * (steps != 1)}"
        else:
            of_net = chosen_architecture(self.settings).collapse_cause()
            cause = of_net or self.method.collapse_cause(collapse == "removes")
        return f"{collapse} nearly every bin. Likely cause: {cause}."

    def _write_results(self) -> None:
        records = self.trainer.records
        best = records[-1].best
        assert best is not None
        if not self.ranks.is_first:
            return
        model = Model(copy.deepcopy(self.model.net), self.settings, self.report.tensors)
        model.net.load_state_dict(best["weights"])
        validation = Validation(**best["validation"])
        collapse = validation.collapse or collapse_of(model, self.data.noisy, validation)
        self._take(Report(self._collapse_warnings(collapse)))
        if model.harm_net:
            with self.trainer.phases[-1].autocast():
                self._take(Report(*review_harm(model, self.data)))
            logger.info("%s", harm_in_words(self.report.facts))
        model.criteria = learn_criteria(model, self.data)
        model.save(self.experiment.model)
        self.experiment.finish_training(
            {
                **self.report.facts,
                "facts": list(self.report.facts),
                "selected_by": self.selection.name,
                "selected_step": best["step"],
                "validation_score": validation.mean,
                "collapsed": collapse is not None,
                "warnings": self.report.warnings,
                "ranks": self.ranks.size,
                "settings": self.settings.flat(),
                "history": [line for record in records for line in record.history],
            }
        )
        logger.info("Wrote %s, from step %d", self.experiment.model, best["step"])
