"""Train the method that the settings name, and write the experiment's model and summary."""

import copy
import logging
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch

from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.inference.model import Model
from pulse.methods.method import chosen_method, plan_phases
from pulse.nets import chosen_architecture
from pulse.phases.clip_phase import Report
from pulse.recipe.experiment import Experiment, harm_in_words
from pulse.training.checkpoints import Checkpoints
from pulse.training.diagnosis import bandwidth_warnings, collapse_warning
from pulse.training.harm_review import review_harm
from pulse.training.ranks import Ranks
from pulse.training.trainer import Order, Trainer
from pulse.training.validation import Validation

logger = logging.getLogger(__name__)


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
        self.selection = self.method.selection(settings, data)
        self.model = Model(phases[-1].result, settings)
        checkpoints = Checkpoints(experiment.checkpoints)
        self.trainer = Trainer(phases, self, checkpoints, ranks, settings.run.micro_batch)
        self.report = Report()

    def run(self, poll: Callable[[], Order]) -> bool:
        """Train, asking `poll` after each step. False if that stopped it."""
        self._take(Report(bandwidth_warnings(self.data, self.settings.clips.sample_rate)))
        is_finished = self.trainer.run(poll, lambda phase: self._take(phase.report()))
        if is_finished:
            self._write_results()
        return is_finished

    def is_due(self, step: int) -> bool:
        if self.selection.name == "last" and not self.settings.run.keep_snapshots:
            return False
        phase = self.trainer.phases[-1]
        if count := self.settings.train.validations:
            return step * count // phase.steps > (step - 1) * count // phase.steps
        return step % phase.steps_per_epoch == 0

    def judge(self, step: int) -> tuple[dict[str, Any], dict[str, float]]:
        result = self.selection.validate(self.model, self.ranks)
        values = {"kept_bins": result.kept_bins, "kept_energy": result.kept_energy}
        if result.silent:
            values["silent_clips"] = result.silent
        if result.mean is not None:
            values[f"valid_{self.selection.name}"] = result.mean
        if self.settings.run.keep_snapshots and self.ranks.is_first:
            self.model.save(self.experiment.snapshots / f"{step:08d}.pt")
        return asdict(result), values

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

    def _collapse_cause(self, removes_all: bool) -> str:
        of_net = chosen_architecture(self.settings).collapse_cause()
        return of_net or self.method.collapse_cause(removes_all)

    def _write_results(self) -> None:
        records = self.trainer.records
        best = records[-1].best
        assert best is not None
        if not self.ranks.is_first:
            return
        model = Model(copy.deepcopy(self.model.net), self.settings, self.report.tensors)
        model.net.load_state_dict(best["weights"])
        validation, steps = Validation(**best["validation"]), self.trainer.phases[-1].steps
        collapse = collapse_warning(model, self.data.noisy, validation, steps, self._collapse_cause)
        self._take(Report([collapse] if collapse else []))
        if model.witness:
            self._take(Report(*review_harm(model, self.data)))
            logger.info("%s", harm_in_words(self.report.facts))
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
