"""Ask Slurm's controller about a job, submitted or our own, and cancel or requeue it."""

import logging
import math
import os
import re
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pulse.errors import PulseError
from pulse.processes import Signals

logger = logging.getLogger(__name__)


# Call Slurm's commands, so that neither the user's profile nor Ctrl-C changes the answer.

# These narrow what squeue lists and scancel ends, even where a job is named.
_FILTERS = ("SQUEUE_", "SCANCEL_", "SLURM_CLUSTERS")


class SlurmError(PulseError):
    """A command failed. The message is what it said."""


def slurm(*command: str, environment: dict[str, str] | None = None) -> str:
    """The command's output."""
    try:
        # In a session of its own, so that Ctrl-C cannot cut a submission or a scancel short.
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=environment,
            start_new_session=True,
            check=False,
        )
    except FileNotFoundError as error:
        raise PulseError(
            f"{command[0]}: not found; load Slurm, or use '--backend local'"
        ) from error
    if done.returncode:
        raise SlurmError(" ".join(done.stderr.split()) or f"exit status {done.returncode}")
    return done.stdout


@dataclass(frozen=True)
class SlurmJob:
    id: str
    #: Empty, unless sbatch sent the job to another cluster.
    cluster: str = ""

    def ask(self, *fields: str) -> list[list[str]]:
        """These fields of squeue's --format, for the job or for each task of its array."""
        listing = self._call(
            *("squeue", "--noheader", "--all", "--array", "--states=all", f"--jobs={self.id}"),
            "--format=|" + "|".join(fields),
        )
        # With --clusters, a heading comes first in spite of --noheader.
        rows = (line[1:] for line in listing.splitlines() if line.startswith("|"))
        return [row.split("|", len(fields) - 1) for row in rows]

    def cancel(self) -> None:
        self._call("scancel", self.id)

    def requeue(self) -> None:
        self._call("scontrol", "requeue", self.id)

    def _call(self, program: str, *words: str) -> str:
        cluster = [f"--clusters={self.cluster}"] if self.cluster else []
        unfiltered = {k: v for k, v in os.environ.items() if not k.startswith(_FILTERS)}
        return slurm(program, *cluster, *words, environment=unfiltered)


# Follow a submitted job through squeue, on a controller that does not always answer.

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
# The other states need no word, or pass in a moment.
_WAITING = "PENDING REQUEUE_HOLD RESV_DEL_HOLD SPECIAL_EXIT SUSPENDED STOPPED".split()
# Patterns of the states and reasons that waiting does not remove, in lower case.
_CURES = {
    "resv_del|reservation(deleted|invalid)": "it cannot start: its reservation is gone",
    "held|_hold|jobhold|special_exit": "it stays held until someone runs 'scontrol release'",
    "suspended|stopped": "it goes on only when Slurm or an administrator resumes it",
    "partitiontimelimit": "it cannot start: lower --time, or choose another partition",
    "partitionnodelimit": "it cannot start: change --num-nodes, or choose another partition",
    "partitionconfig": "it cannot start: the partition has not what it asks for",
    "partitiondown": "it cannot start while its partition is down",
    "partitioninactive": "it cannot start while its partition is inactive",
    "badconstraints": "it cannot start: no node fits --constraint",
    "perjob": "it cannot start: it asks for more than one job may have",
    "pernode": "it cannot start: it asks for more of a node than one job may have",
    "maxmemperlimit": "it cannot start: lower --mem, or choose another partition",
    "qosmin": "it cannot start: it asks for less than its QOS demands, such as no GPU",
    "invalid|notallowed": "it cannot start: check the account and the QOS",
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
            for state, reason in {(t.state, t.reason) for t in tasks if t.state in _WAITING}:
                self._explain(", ".join(w for w in (state, reason) if w not in ("PENDING", "None")))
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
        cure = next((c for pattern, c in _CURES.items() if re.search(pattern, reason.lower())), "")
        if cure:
            self._tell(logging.WARNING, f"waiting ({reason}); {cure}. Ctrl-C cancels it")
        elif reason:
            self._tell(logging.INFO, f"waiting ({reason})")

    def _tell(self, level: int, news: str) -> None:
        if time.monotonic() - self._told.get(news, -math.inf) > _REMINDER_SECONDS:
            self._told[news] = time.monotonic()
            logger.log(level, "Slurm job %s: %s", self._job.id, news)


# The Slurm job that this process runs in: its time limit, and putting it back in the queue.

_LONGEST_PAUSE_SECONDS = 300
_REQUEUE_PAUSES = (0, 1, 3, 9)
_FINAL_REFUSALS = ("Only batch jobs", "disabled")


def own_job() -> SlurmJob | None:
    array, task = map(os.environ.get, ("SLURM_ARRAY_JOB_ID", "SLURM_ARRAY_TASK_ID"))
    # One task of an array has the array's id, which alone would name every task.
    name = f"{array}_{task}" if array and task else os.environ.get("SLURM_JOB_ID")
    return SlurmJob(name) if name else None


class TimeLimit:
    """Tells when the job nears its limit. Asks Slurm until it gets an answer."""

    def __init__(self, margin_seconds: float) -> None:
        self._job, self._margin = own_job(), margin_seconds
        self._deadline, self._pause = math.inf, 0.0
        self._next_question = 0.0 if self._job and margin_seconds else math.inf
        self.is_near()

    def is_near(self) -> bool:
        if self._job and time.monotonic() >= self._next_question:
            self._ask(self._job)
        return time.monotonic() >= self._deadline

    def _ask(self, job: SlurmJob) -> None:
        try:
            left = _seconds_left(job)
        except PulseError as error:
            if not self._pause:
                logger.warning(
                    "Slurm does not tell this job's time limit (%s); until it does, "
                    "training cannot requeue itself",
                    error,
                )
            self._pause = min(_LONGEST_PAUSE_SECONDS, 2 * self._pause or 1)
            self._next_question = time.monotonic() + self._pause
        else:
            self._deadline = time.monotonic() + max(left - self._margin, left / 2)
            self._next_question = math.inf


def _seconds_left(job: SlurmJob) -> float:
    answer = " ".join(left for (left,) in job.ask("%L"))
    if answer in ("UNLIMITED", "NOT_SET"):
        return math.inf
    if not (match := re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", answer)):
        raise SlurmError(f"squeue says '{answer}'")
    days, hours, minutes, seconds = map(int, match.groups("0"))
    return ((24 * days + hours) * 60 + minutes) * 60 + seconds


def requeue_own_job() -> bool:
    """Put this job back in the queue; Slurm then ends it. False if that cannot be done."""
    if not (job := own_job()):
        return False
    logger.info("Asking Slurm to requeue job %s", job.id)
    for pause in _REQUEUE_PAUSES:
        time.sleep(pause)
        try:
            job.requeue()
            return True
        except PulseError as error:
            reason = str(error)
            if not isinstance(error, SlurmError) or any(r in reason for r in _FINAL_REFUSALS):
                break
    logger.warning("Slurm job %s was not requeued (%s); run the same command again", job.id, reason)
    return False
