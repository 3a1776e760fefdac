"""The Slurm job that this process runs in: its time limit, and putting it back in the queue."""

import logging
import math
import os
import re
import time

from pulse.errors import PulseError
from pulse.launch.slurm_commands import SlurmError, SlurmJob

logger = logging.getLogger(__name__)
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
