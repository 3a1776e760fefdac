"""Follow a submitted job through squeue, on a controller that does not always answer."""

import logging
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pulse.launch.slurm_commands import SlurmError, SlurmJob
from pulse.processes import Signals

logger = logging.getLogger(__name__)
ENDINGS = {
    "COMPLETED": "",
    "FAILED": "failed",
    "CANCELLED": "cancelled",
    "TIMEOUT": "ran out of time; raise --time in cmd.sh",
    "OUT_OF_MEMORY": "ran out of memory; raise --mem in cmd.sh",
    "NODE_FAIL": "its node failed",
    "BOOT_FAIL": "its node did not boot",
    "PREEMPTED": "pre-empted",
    "DEADLINE": "missed its deadline",
}
# Parts of the reasons that waiting does not remove, in lower case.
_CURES = {
    "held": "it stays held until someone runs 'scontrol release'",
    "partitiontimelimit": "it cannot start: lower --time, or choose another partition",
    "partitionnodelimit": "it cannot start: change --num-nodes, or choose another partition",
    "partitionconfig": "it cannot start: the partition has not what it asks for",
    "partitiondown": "it cannot start while its partition is down",
    "partitioninactive": "it cannot start while its partition is inactive",
    "badconstraints": "it cannot start: no node fits --constraint",
    "perjob": "it cannot start: it asks for more than one job may have",
    "invalid": "it cannot start: check the account and the QOS",
    "neversatisfied": "it cannot start: a job that it depends on failed",
}
_SHORTEST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 0.3, 20.0
_REMINDER_SECONDS = 600
# A job counts as forgotten when Slurm denies it so often, or leaves it out for so long.
_DENIALS, _OMITTED_SECONDS = 3, 120


class _Task(NamedTuple):
    number: str
    state: str
    reason: str
    script: str


class Watch:
    def __init__(self, job: SlurmJob, signals: Signals | None = None) -> None:
        self._job, self._signals = job, signals
        self._must_cancel = False
        self._began = time.monotonic()
        self._told: dict[str, float] = {}

    def is_running(self, script: Path) -> bool:
        """Whether the job has yet to end, and its id has not passed to another script."""
        tasks = next(self._listings(), [])
        return any(str(script) in task.script and task.state not in ENDINGS for task in tasks)

    def cancel(self) -> None:
        """Have `wait` cancel the job, as soon as the controller answers."""
        self._must_cancel, self._began = True, time.monotonic()

    def wait(self) -> dict[int, str]:
        """The state that each task ended in. Those that Slurm forgot before that are left out."""
        states: dict[int, str] = {}
        for tasks in self._listings():
            listed = {int(t.number) if t.number.isdigit() else 1: t.state for t in tasks}
            if all(state in ENDINGS for state in listed.values()):
                # A job that is being requeued can show as ended for a moment.
                if listed.items() <= states.items():
                    break
                self._began = time.monotonic()
            states |= listed
            for reason in {task.reason for task in tasks if task.state == "PENDING"} - {"None"}:
                self._explain(reason)
        return {number: state for number, state in states.items() if state in ENDINGS}

    def _listings(self) -> Iterator[list[_Task]]:
        """What squeue lists, poll after poll, until Slurm has surely forgotten the job."""
        denials, first_omitted = 0, math.inf
        while True:
            if self._must_cancel:
                self._try_to_cancel()
            try:
                tasks = [_Task(*row) for row in self._job.ask("%K", "%T", "%r", "%o")]
            except SlurmError as error:
                first_omitted = math.inf
                denials = denials + 1 if "Invalid job id" in str(error) else 0
                if not denials:
                    self._tell(logging.WARNING, f"squeue fails ({error}); still trying")
            else:
                denials = 0
                first_omitted = math.inf if tasks else min(first_omitted, time.monotonic())
                if tasks:
                    yield tasks
                else:
                    self._tell(logging.WARNING, "squeue does not list it; still trying")
            if denials == _DENIALS or time.monotonic() - first_omitted > _OMITTED_SECONDS:
                return
            self._pause()

    def _pause(self) -> None:
        """The longer a job has taken, the less often the controller is asked."""
        now = time.monotonic()
        end = now + min(_LONGEST_POLL_SECONDS, _SHORTEST_POLL_SECONDS + (now - self._began) / 30)
        while time.monotonic() < end:
            if self._signals and self._signals.take():
                self._tell(logging.INFO, "cancelling it; Ctrl-C again leaves without waiting")
                self.cancel()
                return
            time.sleep(0.05)

    def _try_to_cancel(self) -> None:
        try:
            self._job.cancel()
            self._must_cancel = False
        except SlurmError as error:
            self._tell(logging.WARNING, f"scancel fails ({error}); still trying")

    def _explain(self, reason: str) -> None:
        cure = next((cure for part, cure in _CURES.items() if part in reason.lower()), None)
        if cure:
            self._tell(logging.WARNING, f"waiting ({reason}); {cure}. Ctrl-C cancels it")
        else:
            self._tell(logging.INFO, f"waiting ({reason})")

    def _tell(self, level: int, news: str) -> None:
        if time.monotonic() - self._told.get(news, -math.inf) > _REMINDER_SECONDS:
            self._told[news] = time.monotonic()
            logger.log(level, "Slurm job %s: %s", self._job.id, news)
