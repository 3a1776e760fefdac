"""When to save, stop or requeue: on a timer, on a signal, and near Slurm's time limit."""

import enum
import signal
import time
from pathlib import Path

import torch

from pulse.config.settings import RunSettings
from pulse.launch.ranks import relayed_signals
from pulse.launch.slurm_queue import TimeLimit
from pulse.training.ranks import Ranks
from pulse.training.trainer import Order


class Action(enum.IntEnum):
    """In rising order of precedence. All but the first save a checkpoint."""

    GO_ON = 0
    SAVE = 1
    REQUEUE = 2
    STOP = 3


# By name, since Windows has no SIGUSR1.
_ACTIONS = {"SIGTERM": Action.STOP, "SIGINT": Action.STOP, "SIGUSR1": Action.REQUEUE}


class Interrupts:
    def __init__(self, experiment: Path, settings: RunSettings, ranks: Ranks) -> None:
        self._ranks, self._interval = ranks, settings.checkpoint_seconds
        self._experiment = experiment
        self._signalled = Action.GO_ON
        #: The outcome of the latest poll.
        self.action = Action.GO_ON
        self._next_save = time.monotonic() + self._interval
        for number in (n for n in signal.Signals if n.name in _ACTIONS):
            signal.signal(number, lambda number, _: self._note(number))
        self._limit = TimeLimit(settings.requeue_seconds if ranks.is_first else 0)

    def poll(self) -> Order:
        """What to do after this step. Every rank must ask, and all get the same answer."""
        votes = torch.zeros(len(Action))
        if self._ranks.is_first:
            for number in relayed_signals(self._experiment):
                self._note(number)
            votes[Action.SAVE] = time.monotonic() >= self._next_save
            votes[Action.REQUEUE] = self._limit.is_near()
        votes[self._signalled] = 1
        self.action = Action(int(self._ranks.sum(votes).nonzero().max()))
        if self.action:
            self._next_save = time.monotonic() + self._interval
        return Order(min(self.action, Order.STOP))

    def _note(self, number: int) -> None:
        action = _ACTIONS.get(signal.Signals(number).name, Action.STOP)
        self._signalled = max(self._signalled, action)
