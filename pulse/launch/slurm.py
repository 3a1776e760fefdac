"""Submit jobs to Slurm as conf/slurm.conf says, and wait for them. Needs no accounting database."""

import logging
import os
import re
import shlex
import sys
from pathlib import Path

from pulse.errors import PulseError
from pulse.io.files import write_text
from pulse.io.text import read_lines
from pulse.launch.jobs import Jobs
from pulse.launch.late_files import refresh
from pulse.launch.slurm_queue import ENDINGS, SlurmError, SlurmJob, Watch, slurm
from pulse.processes import Insisted, Signals

logger = logging.getLogger(__name__)


# Kaldi's conf/slurm.conf, which turns a launcher's options into sbatch's.

# For the options that a site's file does not mention.
_BUILT_IN = {
    ("time", "*"): "--time $0",
    ("mem", "*"): "--mem-per-cpu $0",
    ("mem", "0"): "",
    ("num_threads", "*"): "--cpus-per-task $0",
    ("num_nodes", "*"): "--nodes $0",
    ("gpu", "*"): "--gres=gpu:$0",
    ("gpu", "0"): "",
    ("name", "*"): "--job-name $0",
    ("partition", "*"): "--partition $0",
    ("account", "*"): "--account $0",
    ("constraint", "*"): "--constraint $0",
}
_LINE = re.compile(r"(?:(command)|(option|default)\s+([\w-]+)=(\S+))\s*(.*)")


def sbatch_command(path: Path, options: dict[str, str]) -> list[str]:
    """The words of the `command` line, followed by those of each option's rule."""
    command, rules, defaults = _read(path)
    own_names = {name for name, _ in rules}
    rules |= {key: _words(text) for key, text in _BUILT_IN.items() if key[0] not in own_names}
    chosen = defaults | options
    # In sbatch the last word wins. So given options follow the defaults, and among each, gpu
    # comes first and partition last: sites' gpu rules also set times, CPUs and partitions.
    for name in sorted(chosen, key=lambda n: (n in options, n != "gpu", n == "partition")):
        words = rules.get((name, chosen[name]), rules.get((name, "*")))
        if words is None:
            raise PulseError(
                f"{path}: no rule for --{name.replace('_', '-')} {chosen[name]}; "
                f"add a line 'option {name}=* ...'"
            )
        command += [word.replace("$0", chosen[name]) for word in words]
    return command


def _words(text: str) -> list[str]:
    return shlex.split(text, comments=True)


def _read(path: Path) -> tuple[list[str], dict[tuple[str, str], list[str]], dict[str, str]]:
    command, rules, defaults = [], {}, {}
    for number, line in enumerate(read_lines(path), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        try:
            if not (match := _LINE.fullmatch(line.strip())):
                raise ValueError("unknown form")
            words, name = _words(match[5]), (match[3] or "").replace("-", "_")
        except ValueError as error:
            raise PulseError(
                f"{path}:{number}: {str(error).lower()}; write 'command ...', "
                "'option NAME=VALUE ...' or 'default NAME=VALUE'"
            ) from error
        if match[1]:
            command = words
        elif match[2] == "option":
            rules[name, match[4]] = words
        else:
            defaults[name] = match[4]
    if not command:
        raise PulseError(f"{path}: has no 'command' line; add 'command sbatch'")
    return command, rules, defaults


# Submit the jobs, and wait.

# What sbatch --parsable prints: the id, and the cluster if it is another.
_RECEIPT = re.compile(r"^(\d+)(?:;(\S+))?$", re.MULTILINE)
_SCRIPT = """\
#!/usr/bin/env bash
cd {cwd} || exit 1
if [ -f path.sh ]; then . ./path.sh; fi
unset PULSE_TERMINAL
exec {python} -m pulse launch local {threads} {array} {words}
"""


class Submission:
    def __init__(self, jobs: Jobs) -> None:
        self.jobs = jobs
        log = Path(
            jobs.log_pattern.replace(jobs.variable, "N") if jobs.variable else jobs.log_pattern
        )
        self.script = (log.parent / "q" / f"{log.stem}.sh").absolute()
        self._id_file = self.script.with_suffix(".id")
        self._log_sizes: dict[int, int] = {}

    def run(self) -> dict[int, str]:
        """Submit, and wait for the end. Returns why each failed job failed."""
        self._cancel_abandoned()
        signals = Signals()
        job = self._submit()
        try:
            with signals.leaving_on_repeat():
                states = Watch(job, signals).wait()
        except Insisted:
            raise PulseError(
                f"Slurm job {job.id} may still be running; the next run cancels it, "
                f"and so does 'scancel {job.id}'"
            ) from None
        if len(states) == len(self.jobs.numbers):
            self._id_file.unlink(missing_ok=True)
        causes = {number: self._cause(number, states.get(number)) for number in self.jobs.numbers}
        return {n: f"{cause} (Slurm job {job.id})" for n, cause in causes.items() if cause}

    def _cancel_abandoned(self) -> None:
        """A launcher that was killed outright has left its job running; two must not write."""
        if self._id_file.exists() and (receipt := _RECEIPT.search(self._id_file.read_text())):
            watch = Watch(SlurmJob(*receipt.groups("")))
            if watch.is_running(self.script):
                logger.info("Cancelling Slurm job %s, which an earlier run left behind", receipt[1])
                watch.cancel()
                watch.wait()

    def _submit(self) -> SlurmJob:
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
        try:
            reply = slurm(command, *defaults, *configured, *own, str(self.script))
        except SlurmError as error:
            raise PulseError(f"sbatch refused the job ({error}); check {conf}") from error
        if not (receipt := _RECEIPT.search(reply)):
            raise PulseError(f"{conf}: its command printed no job id, but '{reply.strip()}'")
        write_text(self._id_file, receipt[0])
        logger.info("Submitted Slurm job %s", receipt[1])
        return SlurmJob(*receipt.groups(""))

    def _cause(self, number: int, state: str | None) -> str:
        """Why that job failed; empty if it did not. Without a state, its log decides."""
        if state == "COMPLETED":
            return ""
        refresh(self.jobs.log(number).parent)
        status = self._logged_status(number)
        if state is None:
            return "" if status == 0 else "left the queue unfinished"
        if state != "FAILED":
            return ENDINGS[state]
        if status is None:
            return f"failed; see {self.script.parent}"
        return f"failed with exit status {status}"

    def _logged_status(self, number: int) -> int | None:
        written = self._read_log(number)[self._log_sizes[number] :]
        codes = re.findall(rb"^# Ended \(code (-?\d+)\)", written, re.MULTILINE)
        return int(codes[-1]) if codes else None

    def _read_log(self, number: int) -> bytes:
        log = self.jobs.log(number)
        return log.read_bytes() if log.exists() else b""
