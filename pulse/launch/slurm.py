"""Submit jobs to Slurm and wait for them. Needs no accounting database."""

import logging
import os
import re
import shlex
import sys
import time
from pathlib import Path

from pulse.errors import PulseError
from pulse.io.files import write_text
from pulse.launch.jobs import Jobs
from pulse.launch.processes import Signals
from pulse.launch.slurm_conf import sbatch_command
from pulse.launch.slurm_job import slurm

logger = logging.getLogger(__name__)
_ENDINGS = {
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
_LONGEST_POLL_SECONDS = 20.0
_SCRIPT = """\
#!/usr/bin/env bash
cd {cwd} || exit 1
if [ -f path.sh ]; then . ./path.sh; fi
unset PULSE_TERMINAL
exec {python} -m pulse launch local {threads} {array} {words}
"""


class Submission:
    def __init__(self, jobs: Jobs) -> None:
        self.jobs, self.id = jobs, ""
        log = Path(
            jobs.log_pattern.replace(jobs.variable, "N") if jobs.variable else jobs.log_pattern
        )
        self.script = (log.parent / "q" / f"{log.stem}.sh").absolute()
        self._id_file = self.script.with_suffix(".id")
        self._log_sizes: dict[int, int] = {}

    def run(self) -> dict[int, str]:
        """Submit, and wait for the end. Returns why each failed job failed."""
        signals = Signals()
        self._cancel_abandoned(signals)
        self._submit()
        states = self._wait(signals)
        self._id_file.unlink(missing_ok=True)
        causes = {number: self._cause(number, states.get(number)) for number in self.jobs.numbers}
        return {number: cause for number, cause in causes.items() if cause}

    def _cancel_abandoned(self, signals: Signals) -> None:
        """A launcher that was killed outright has left its job running; two must not write."""
        if not self._id_file.exists():
            return
        self.id = self._id_file.read_text().strip()
        listed = slurm("squeue", "--noheader", "--jobs", self.id, "--format", "%o").stdout
        if str(self.script) in listed:
            logger.info("Cancelling Slurm job %s, which an earlier run left behind", self.id)
            slurm("scancel", self.id)
            self._wait(signals)

    def _submit(self) -> None:
        jobs, options = self.jobs, dict(self.jobs.options)
        conf, at_once = options.pop("config", "conf/slurm.conf"), options.pop("max_jobs_run", None)
        command, *configured = sbatch_command(Path(conf), options)
        # Slurm expands % in file names; nothing else of the path is special.
        output = str(self.script.with_suffix("")).replace("%", "%%") + ".%j.out"
        own = ["--parsable", f"--output={output}", "--open-mode=append"]
        if jobs.variable:
            limit = f"%{jobs.count_option('max_jobs_run')}" if at_once else ""
            own.append(f"--array={jobs.numbers[0]}-{jobs.numbers[-1]}{limit}")
        script = _SCRIPT.format(
            cwd=shlex.quote(os.getcwd()),
            python=shlex.quote(sys.executable),
            threads='--num-threads "${SLURM_CPUS_PER_TASK:-1}"',
            array=f'"{jobs.variable}=$SLURM_ARRAY_TASK_ID"' if jobs.variable else "",
            words=shlex.join([jobs.log_pattern, *jobs.words]),
        )
        write_text(self.script, script)
        self._log_sizes = {n: len(self._read_log(n)) for n in jobs.numbers}
        defaults = ["--requeue", f"--job-name={self.script.stem}"]
        done = slurm(command, *defaults, *configured, *own, str(self.script))
        match = re.search(r"^(\d+)(;.*)?$", done.stdout, re.MULTILINE)
        if done.returncode or not match:
            raise PulseError(
                f"sbatch refused the job ({' '.join(done.stderr.split())}); check {conf}"
            )
        self.id = match[1]
        write_text(self._id_file, self.id)
        logger.info("Submitted Slurm job %s", self.id)

    def _wait(self, signals: Signals) -> dict[int, str]:
        """Poll until every job has ended, or Slurm has forgotten it."""
        began = next_poll = time.monotonic()
        ended: dict[int, str] = {}
        while True:
            if received := signals.take():
                logger.info("Signal %d: cancelling Slurm job %s", received, self.id)
                slurm("scancel", self.id)
                began = next_poll = time.monotonic()
            if (now := time.monotonic()) < next_poll:
                time.sleep(0.1)
                continue
            next_poll = now + min(_LONGEST_POLL_SECONDS, 0.5 + (now - began) / 30)
            states = self._states()
            if states is not None:
                # A job that is being requeued can show as ended for a moment.
                if all(ended.get(number) == state for number, state in states.items()):
                    return ended
                ended |= {number: state for number, state in states.items() if state in _ENDINGS}
                if all(state in _ENDINGS for state in states.values()):
                    next_poll = now + 0.5

    def _states(self) -> dict[int, str] | None:
        """Each job's state; None if the controller does not answer just now."""
        done = slurm(
            "squeue", "--noheader", "--array", "--states=all", "-j", self.id, "-o", "%K %T"
        )
        if done.returncode:
            return {} if "Invalid job id" in done.stderr else None
        rows = (line.split() for line in done.stdout.splitlines())
        return {int(index) if index.isdigit() else 1: state for index, state in rows}

    def _cause(self, number: int, state: str | None) -> str:
        codes = re.findall(rb"^# Ended \(code (-?\d+)\)", self._new_log(number), re.MULTILINE)
        if state == "COMPLETED" or (state is None and codes[-1:] == [b"0"]):
            return ""
        cause = _ENDINGS.get(state or "", "left the queue unfinished")
        if state == "FAILED":
            cause += (
                f" with exit status {int(codes[-1])}" if codes else f"; see {self.script.parent}"
            )
        return f"{cause} (Slurm job {self.id})"

    def _new_log(self, number: int) -> bytes:
        return self._read_log(number)[self._log_sizes[number] :]

    def _read_log(self, number: int) -> bytes:
        log = self.jobs.log(number)
        return log.read_bytes() if log.exists() else b""
