"""The training loop of every method."""

import enum
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import torch
from tqdm import tqdm

from pulse.errors import PulseError
from pulse.progress import progress_bar
from pulse.training.ahead import example_source
from pulse.training.checkpoints import Checkpoints
from pulse.training.gradients import accumulate_gradients
from pulse.training.optimizers import Optimizer
from pulse.training.phase import ExampleOf, Phase
from pulse.training.ranks import Ranks

logger = logging.getLogger(__name__)
_LOG_LINES_A_PHASE = 50
_MOST_STEPS_A_LINE = 100
_MOST_SECONDS_A_LINE = 120
AnyPhase = TypeVar("AnyPhase", bound=Phase)


class Order(enum.IntEnum):
    """What the caller wants after a step. To stop is to save first."""

    GO_ON = 0
    SAVE = 1
    STOP = 2


class Judge(Protocol):
    """Validates the last phase's result, on every rank."""

    def is_due(self, step: int) -> bool: ...

    def judge(self, step: int) -> tuple[dict[str, Any], dict[str, float]]:
        """A verdict that a checkpoint can hold, and the values to log."""

    def prefers(self, new: dict[str, Any], best: dict[str, Any]) -> bool: ...

    def higher(self, new: dict[str, Any], peak: dict[str, Any]) -> dict[str, Any]:
        """Given that `new` is preferred, the one that later verdicts have to match."""

    def gives_up(self, history: Sequence[dict[str, Any]]) -> bool:
        """Whether more steps would be in vain. Asked after each validation."""


@dataclass
class Record:
    """How far one phase has come."""

    step: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)
    #: The logged values of each step since the last line of history.
    recent: list[dict[str, float]] = field(default_factory=list)
    #: The chosen checkpoint: its step, validation and weights, and the peak validation so far.
    best: dict[str, Any] | None = None
    gave_up: bool = False


class Trainer(Generic[AnyPhase]):
    def __init__(
        self,
        phases: Sequence[AnyPhase],
        judge: Judge,
        checkpoints: Checkpoints,
        ranks: Ranks,
        micro_batch: int = 0,
        on_values: Callable[[str, int, dict[str, float]], None] = lambda *_: None,
    ) -> None:
        """`on_values` gets each line of history: the phase's title, its step and the values."""
        self.phases, self.judge, self.checkpoints = list(phases), judge, checkpoints
        self.ranks, self.micro_batch, self._on_values = ranks, micro_batch, on_values
        for phase in phases:
            phase.ranks = ranks
        self.optimizers = [Optimizer(phase.net, phase.plan, phase.steps) for phase in phases]
        self.records = [Record() for _ in phases]
        self._last_line = time.monotonic()

    def run(self, poll: Callable[[], Order], on_finished: Callable[[AnyPhase], None]) -> bool:
        """Resume and train, asking `poll` after each step. False if that stopped it."""
        self._resume()
        device, (done, total) = self.ranks.device, self._steps_in_all()
        with (
            # Dropout reseeds torch's generators, which belong to the caller.
            torch.random.fork_rng(devices=[device] if device.type == "cuda" else []),
            progress_bar(
                self.ranks.is_first, unit="step", initial=done, total=total, smoothing=0.02
            ) as bar,
        ):
            for phase, optimizer, record in zip(
                self.phases, self.optimizers, self.records, strict=True
            ):
                if not self._run_phase(phase, optimizer, record, poll, bar):
                    logger.info("Saved at %s step %d", _title(phase), record.step)
                    return False
                on_finished(phase)
        self._save()
        return True

    def _run_phase(
        self,
        phase: Phase,
        optimizer: Optimizer,
        record: Record,
        poll: Callable[[], Order],
        bar: tqdm,
    ) -> bool:
        bar.set_description(_title(phase), refresh=False)
        with example_source(phase, self.ranks) as examples:
            while record.step < phase.steps and not record.gave_up:
                phase.train()
                phase.before_step(record.step)
                self._step(phase, optimizer, record, examples(record.step))
                bar.update()
                if record.recent:
                    bar.set_postfix(loss=record.recent[-1]["loss"], refresh=False)
                if order := poll():
                    phase.background.wait()
                    self._save()
                if order == Order.STOP:
                    return False
        return True

    def _step(self, phase: Phase, optimizer: Optimizer, record: Record, example: ExampleOf) -> None:
        objective = accumulate_gradients(phase, record.step, self.ranks, self.micro_batch, example)
        if not math.isfinite(objective.log["loss"]):
            raise PulseError(
                f"{self.checkpoints.folder.parent}: the loss is not finite at {_title(phase)} step "
                f"{record.step + 1}; lower learning_rate, under a new tag"
            )
        optimizer.step(record.step)
        phase.background.wait()
        phase.after_step(record.step)
        record.step += 1
        record.recent.append(objective.log)
        is_last = record.step == phase.steps
        interval = min(_MOST_STEPS_A_LINE, max(1, phase.steps // _LOG_LINES_A_PHASE))
        if is_last or record.step % interval == 0:
            self._log(phase, record, _means(record.recent))
            record.recent.clear()
        elif time.monotonic() - self._last_line > _MOST_SECONDS_A_LINE:
            self._show(phase, record, _means(record.recent))
        if is_last:
            phase.background.wait()
            phase.finish()
        if phase is self.phases[-1] and (is_last or self.judge.is_due(record.step)):
            self._validate(phase, record)

    def _validate(self, phase: Phase, record: Record) -> None:
        phase.background.wait()
        for statistics in phase.result.buffers():
            self.ranks.copy_from_first(statistics)
        verdict, values = self.judge.judge(record.step)
        self._log(phase, record, values)
        # Against the peak, and not the last one chosen, or small declines would add up.
        peak = record.best.get("peak", record.best["validation"]) if record.best else verdict
        if not record.best or self.judge.prefers(verdict, peak):
            weights = {key: value.clone() for key, value in phase.result.state_dict().items()}
            record.best = {"step": record.step, "validation": verdict, "weights": weights}
            record.best["peak"] = self.judge.higher(verdict, peak)
        if record.step < phase.steps and self.judge.gives_up(record.history):
            record.gave_up = True
            phase.finish()

    def _log(self, phase: Phase, record: Record, values: dict[str, float]) -> None:
        record.history.append({"phase": phase.name, "step": record.step, **values})
        self._on_values(_title(phase), record.step, values)
        self._show(phase, record, values)

    def _show(self, phase: Phase, record: Record, values: dict[str, float]) -> None:
        self._last_line = time.monotonic()
        text = ", ".join(f"{name} {value:.4g}" for name, value in values.items())
        place = _title(phase), record.step, phase.steps
        logger.info("%s step %d/%d: %s (%d/%d in all)", *place, text, *self._steps_in_all())

    def _steps_in_all(self) -> tuple[int, int]:
        """Those that are done, and those of the whole run."""
        return sum(record.step for record in self.records), sum(p.steps for p in self.phases)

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
        if not checkpoint:
            return
        # A run that has grown long enough for the harm check gains that as its first phase.
        gained = len(self.phases) - len(checkpoint["phases"])
        unfinished = []
        for index, state in enumerate(checkpoint["phases"], gained):
            phase = self.phases[index]
            phase.load_state_dict(state.pop("phase"))
            self.optimizers[index].load_state_dict(state.pop("optimizer"))
            self.records[index] = Record(**state)
            if state["step"] < phase.steps:
                unfinished.append((_title(phase), state["step"]))
                # Later phases build on this one, so if it was lengthened they start afresh.
                if not phase.stands_alone:
                    break
        if unfinished:
            logger.info("Resuming at %s step %d", *unfinished[0])


def _title(phase: Phase) -> str:
    return phase.title or phase.name


def _means(logs: list[dict[str, float]]) -> dict[str, float]:
    sums: dict[str, float] = defaultdict(float)
    for log in logs:
        for name, value in log.items():
            sums[name] += value
    return {name: total / len(logs) for name, total in sums.items()}
