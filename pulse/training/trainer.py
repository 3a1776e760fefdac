"""The training loop of every method."""

import logging
import math
from collections import defaultdict
from dataclasses import asdict, dataclass, field
from typing import Any

import torch

from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.errors import PulseError
from pulse.inference.model import Model
from pulse.methods import plan_phases
from pulse.methods.phase import Phase
from pulse.progress import progress_bar
from pulse.recipe.experiment import Experiment
from pulse.training.checkpoints import Checkpoints
from pulse.training.diagnosis import bandwidth_warnings, collapse_warning
from pulse.training.gradients import accumulate_gradients
from pulse.training.interrupts import Action, Interrupts
from pulse.training.optimizers import Optimizer
from pulse.training.ranks import Ranks
from pulse.training.validation import Validation, is_preferred, validate

logger = logging.getLogger(__name__)
_LOG_LINES_A_PHASE = 50
_MOST_STEPS_A_LINE = 100


@dataclass
class Record:
    """How far one phase has come."""

    step: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)
    #: The logged values of each step since the last line of history.
    recent: list[dict[str, float]] = field(default_factory=list)
    #: The chosen checkpoint: its step, validation and weights.
    best: dict[str, Any] | None = None


class Trainer:
    def __init__(
        self, settings: Settings, data: TrainingData, experiment: Experiment, ranks: Ranks
    ) -> None:
        self.settings, self.data, self.experiment, self.ranks = settings, data, experiment, ranks
        torch.manual_seed(settings.train.seed)
        self.phases = [phase.to(ranks.device) for phase in plan_phases(settings, data)]
        self.optimizers = [Optimizer(phase.net, phase.plan, phase.steps) for phase in self.phases]
        self.records = [Record() for _ in self.phases]
        self.checkpoints = Checkpoints(experiment.checkpoints)
        self.model = Model(self.phases[-1].result, settings)
        self.criterion = settings.train.select
        if self.criterion == "si_snri" and not data.valid_noisy.has_references:
            logger.info("No clean validation set, so the last checkpoint is the model")
            self.criterion = "last"
        self.warnings: list[str] = []

    def run(self, interrupts: Interrupts) -> Action:
        """Train to the end, or until the returned action interrupts it."""
        self._resume()
        self._warn(bandwidth_warnings(self.data, self.settings.clips.sample_rate))
        for phase, optimizer, record in zip(
            self.phases, self.optimizers, self.records, strict=True
        ):
            bar_options = {"desc": phase.name, "initial": record.step, "total": phase.steps}
            with progress_bar(self.ranks.is_first, unit="step", **bar_options) as bar:
                while record.step < phase.steps:
                    self._step(phase, optimizer, record)
                    bar.update()
                    if record.recent:
                        bar.set_postfix(loss=record.recent[-1]["loss"], refresh=False)
                    if action := interrupts.poll():
                        self._save()
                    if action > Action.SAVE:
                        logger.info("Saved at %s step %d", phase.name, record.step)
                        return action
            self._warn(phase.warnings())
        self._save()
        self._write_results()
        return Action.GO_ON

    def _step(self, phase: Phase, optimizer: Optimizer, record: Record) -> None:
        phase.train()
        phase.before_step(record.step)
        objective = accumulate_gradients(
            phase, record.step, self.ranks, self.settings.run.micro_batch
        )
        if not math.isfinite(objective.log["loss"]):
            raise PulseError(
                f"{self.experiment.folder}: the loss is not finite at {phase.name} step "
                f"{record.step + 1}; lower learning_rate, under a new tag"
            )
        optimizer.step(record.step)
        phase.after_step(record.step)
        record.step += 1
        record.recent.append(objective.log)
        is_last = record.step == phase.steps
        interval = min(_MOST_STEPS_A_LINE, max(1, phase.steps // _LOG_LINES_A_PHASE))
        if is_last or record.step % interval == 0:
            self._log(phase, record, _means(record.recent))
            record.recent.clear()
        if is_last:
            phase.finish()
        if phase is self.phases[-1] and (is_last or self._validation_is_due(phase, record.step)):
            self._validate(phase, record)

    def _validation_is_due(self, phase: Phase, step: int) -> bool:
        if self.criterion == "last" and not self.settings.run.keep_snapshots:
            return False
        if count := self.settings.train.validations:
            return step * count // phase.steps > (step - 1) * count // phase.steps
        return step % phase.steps_per_epoch == 0

    def _validate(self, phase: Phase, record: Record) -> None:
        for statistics in self.model.net.buffers():
            self.ranks.copy_from_first(statistics)
        result = validate(self.model, self.data, self.criterion, self.ranks)
        values = {"kept_bins": result.kept_bins, "kept_energy": result.kept_energy}
        if result.silent:
            values["silent_clips"] = result.silent
        if result.mean is not None:
            values[f"valid_{self.criterion}"] = result.mean
        self._log(phase, record, values)
        best = record.best and Validation(**record.best["validation"])
        if not best or is_preferred(result, best, self.criterion):
            weights = {key: value.clone() for key, value in self.model.net.state_dict().items()}
            record.best = {"step": record.step, "validation": asdict(result), "weights": weights}
        if self.settings.run.keep_snapshots and self.ranks.is_first:
            self.model.save(self.experiment.snapshots / f"{record.step:08d}.pt")

    def _log(self, phase: Phase, record: Record, values: dict[str, float]) -> None:
        record.history.append({"phase": phase.name, "step": record.step, **values})
        text = ", ".join(f"{name} {value:.4g}" for name, value in values.items())
        logger.info("%s step %d/%d: %s", phase.name, record.step, phase.steps, text)

    def _warn(self, warnings: list[str]) -> None:
        self.warnings += warnings
        for warning in warnings:
            logger.warning("%s", warning)

    def _save(self) -> None:
        if self.ranks.is_first:
            states = [
                {"phase": phase.state_dict(), "optimizer": optimizer.state_dict(), **vars(record)}
                for phase, optimizer, record in zip(
                    self.phases, self.optimizers, self.records, strict=True
                )
            ]
            self.checkpoints.save({"phases": states})
        self.ranks.wait()

    def _resume(self) -> None:
        checkpoint = self.checkpoints.load_newest()
        for index, state in enumerate(checkpoint["phases"] if checkpoint else []):
            phase = self.phases[index]
            phase.load_state_dict(state.pop("phase"))
            self.optimizers[index].load_state_dict(state.pop("optimizer"))
            self.records[index] = Record(**state)
            if state["step"] < phase.steps:
                # Later phases build on this one, so if it was lengthened they start afresh.
                logger.info("Resuming at %s step %d", phase.name, state["step"])
                break

    def _write_results(self) -> None:
        best = self.records[-1].best
        assert best is not None
        validation = Validation(**best["validation"])
        collapse = collapse_warning(validation, self.settings, self.phases[-1].steps)
        self._warn([collapse] if collapse else [])
        if not self.ranks.is_first:
            return
        self.model.save(self.experiment.model, best["weights"])
        self.experiment.finish_training(
            {
                "selected_by": self.criterion,
                "selected_step": best["step"],
                "validation_score": validation.mean,
                "collapsed": collapse is not None,
                "warnings": self.warnings,
                "ranks": self.ranks.size,
                "settings": self.settings.flat(),
                **{key: value for phase in self.phases for key, value in phase.facts().items()},
                "history": [line for record in self.records for line in record.history],
            }
        )
        logger.info("Wrote %s, from step %d", self.experiment.model, best["step"])


def _means(logs: list[dict[str, float]]) -> dict[str, float]:
    sums: dict[str, float] = defaultdict(float)
    for log in logs:
        for name, value in log.items():
            sums[name] += value
    return {name: total / len(logs) for name, total in sums.items()}
