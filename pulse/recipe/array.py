"""Work that is split over an array of jobs, of which only the unfinished run again."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

from pulse.errors import PulseError, some
from pulse.io.files import read_json, write_json
from pulse.io.locks import locked
from pulse.launch.late_files import await_files
from pulse.recipe.stamps import DONE, read_stamp, write_stamp

logger = logging.getLogger(__name__)
Item = TypeVar("Item")


class ArrayWork(ABC, Generic[Item]):
    """Done in three calls, each of which may be a process of its own: plan, job, merge."""

    def __init__(self, out: Path) -> None:
        self.out = out
        self._plan = out / ".plan"

    @abstractmethod
    def make_fingerprint(self) -> str:
        """A digest of the inputs and settings. Raises if an input is missing."""

    @abstractmethod
    def items(self) -> Sequence[Item]: ...

    @abstractmethod
    def process(self, items: Sequence[Item], job: int) -> tuple[Any, list[Path]]:
        """Do one job's items; return a result that JSON can hold, and the files written."""

    @abstractmethod
    def combine(self, results: list[Any]) -> list[Path]:
        """Join the jobs' results; return the files written."""

    def clear(self) -> None:
        """Remove what work with other inputs left behind."""
        for stamp in self.out.glob(".job.*"):
            stamp.unlink()

    @cached_property
    def fingerprint(self) -> str:
        return self.make_fingerprint()

    def plan(self, most_jobs: int) -> list[int] | None:
        """The jobs still to run, counted from 1; None if all the work is done."""
        if read_stamp(self.out / DONE, self.fingerprint):
            logger.info("%s is up to date; skipped", self.out)
            return None
        (self.out / DONE).unlink(missing_ok=True)
        if not self._plan.exists() or read_json(self._plan)["fingerprint"] != self.fingerprint:
            self.clear()
        # Work under way keeps its number of jobs, or finished jobs could not be kept.
        if not any(self.out.glob(".job.*")):
            count = min(most_jobs, len(self.items()))
            write_json(self._plan, {"fingerprint": self.fingerprint, "jobs": count})
        return [job for job, stamp in self._stamps().items() if stamp is None]

    def run_job(self, job: int) -> None:
        items, count = self.items(), self._job_count()
        if job > count:
            raise PulseError(f"{self.out}: there is no job {job}; the plan has {count}")
        part = items[(job - 1) * len(items) // count : job * len(items) // count]
        result, outputs = self.process(part, job)
        write_stamp(self.out / f".job.{job}", self.fingerprint, outputs, result=result)
        logger.info("%s: job %d of %d is finished", self.out, job, count)

    def merge(self) -> None:
        await_files(self.out, lambda: all(self._stamps().values()))
        stamps = self._stamps()
        if unfinished := [job for job, stamp in stamps.items() if stamp is None]:
            raise PulseError(
                f"{self.out}: job {some(unfinished)} did not finish; run the stage again"
            )
        finished = [stamp for stamp in stamps.values() if stamp]
        outputs = self.combine([stamp["result"] for stamp in finished])
        outputs += [self.out / name for stamp in finished for name in stamp["outputs"]]
        write_stamp(self.out / DONE, self.fingerprint, outputs)

    def run(self, most_jobs: int = 1, launch: Callable[[list[int]], None] | None = None) -> None:
        """Do what is left, under a lock: in this process, or by having `launch` run the jobs."""
        with locked(self.out / ".lock"):
            if (jobs := self.plan(most_jobs)) is None:
                return
            if launch:
                launch(jobs)
            else:
                for job in jobs:
                    self.run_job(job)
            self.merge()

    def _job_count(self) -> int:
        plan = read_json(self._plan)
        if plan["fingerprint"] != self.fingerprint:
            raise PulseError(f"{self.out}: its inputs changed while it ran; run the stage again")
        return plan["jobs"]

    def _stamps(self) -> dict[int, dict[str, Any] | None]:
        jobs = range(1, self._job_count() + 1)
        return {job: read_stamp(self.out / f".job.{job}", self.fingerprint) for job in jobs}
