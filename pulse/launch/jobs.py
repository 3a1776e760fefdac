"""Parse and make calls in Kaldi's shape: LAUNCHER [--option value]... [JOB=1:N] LOG COMMAND..."""

import re
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path

from pulse.errors import JobsFailed, PulseError
from pulse.processes import require_unix

# Kaldi's calling shape: [--option value]... [JOB=1:N] LOG COMMAND...

USAGE = (
    "[--gpu N] [--mem 4G] [--num-threads N] [--time T] [--max-jobs-run N] [JOB=1:N] LOG COMMAND..."
)
# As in Kaldi, these act as shell syntax when they stand alone. All else stays text.
_OPERATORS = frozenset(("|", "||", "&&", ";", "<", ">", ">>", "2>", "2>&1"))
_RANGE = re.compile(r"([A-Za-z_]\w*)=(\d+)(?::(\d+))?")
_LOG_TAIL_LINES = 8


@dataclass(frozen=True)
class Jobs:
    options: dict[str, str]
    #: The word that stands for the job's number; None if this is not an array.
    variable: str | None
    numbers: range
    log_pattern: str
    words: Sequence[str]

    @classmethod
    def parse(cls, arguments: Sequence[str]) -> "Jobs":
        rest, options = list(arguments), {}
        variable, numbers = None, range(1, 2)
        while len(rest) > 1:
            if rest[0].startswith("--"):
                name, has_value, value = rest.pop(0)[2:].partition("=")
                options[name.replace("-", "_")] = value if has_value else rest.pop(0)
            elif variable is None and (match := _RANGE.fullmatch(rest[0])):
                variable, numbers = match[1], range(int(match[2]), int(match[3] or match[2]) + 1)
                if not numbers or numbers[0] < 1:
                    raise PulseError(f"{rest[0]}: a range of jobs runs upwards from 1 or more")
                rest.pop(0)
            else:
                break
        if len(rest) < 2 or rest[0].startswith("-"):
            raise PulseError(f"usage: {USAGE}")
        if variable and len(numbers) > 1 and variable not in rest[0]:
            raise PulseError(
                f"{rest[0]}: the jobs would share this log; put {variable} in its name"
            )
        return cls(options, variable, numbers, rest[0], rest[1:])

    def count_option(self, name: str) -> int | None:
        value = self.options.get(name)
        if value is not None and not (value.isdecimal() and int(value) > 0):
            raise PulseError(f"--{name.replace('_', '-')} {value}: give a whole number above 0")
        return None if value is None else int(value)

    def log(self, number: int) -> Path:
        return Path(self._fill(self.log_pattern, number))

    def command(self, number: int) -> str:
        words = [self._fill(word, number) for word in self.words]
        return " ".join(word if word in _OPERATORS else shlex.quote(word) for word in words)

    @property
    def is_one_program(self) -> bool:
        return _OPERATORS.isdisjoint(self.words)

    def _fill(self, text: str, number: int) -> str:
        return text.replace(self.variable, str(number)) if self.variable else text

    def failure_report(self, causes: dict[int, str]) -> str:
        """How many jobs failed, why, and the end of the first one's log."""
        lines = [f"{len(causes)} of {len(self.numbers)} jobs failed:"]
        lines += [f"  {self.log(number)}: {cause}" for number, cause in sorted(causes.items())[:10]]
        log = self.log(min(causes))
        if log.exists():
            tail = log.read_text("utf-8", errors="replace").splitlines()[-_LOG_TAIL_LINES:]
            lines += [f"The last lines of {log}:", *(f"  {line}" for line in tail)]
        return "\n".join(lines)


# Start jobs through a launcher of cmd.sh, ours or Kaldi's, and wait for them.


@dataclass(frozen=True)
class SiteCommand:
    #: As in `utils/run_slurm.sh --mem 4G`.
    words: Sequence[str]
    logs: Path

    @property
    def has_gpu(self) -> bool:
        words = [part for word in self.words for part in word.split("=")]
        counts = [value for name, value in pairwise(words) if name == "--gpu"]
        return bool(counts) and counts[-1] != "0"

    def run_array(self, name: str, command: Sequence[str], jobs: Sequence[int]) -> None:
        """Run `command --job N` for each of the jobs."""
        # Launchers replace the variable wherever it stands, in a tag too.
        variable = "JOB"
        while variable in " ".join([str(self.logs), *command]):
            variable += "X"
        for span in job_ranges(jobs):
            words = [*command, "--job", variable]
            self.run(f"{name}.{variable}", words, [f"{variable}={span}"])

    def run(self, name: str, command: Sequence[str], options: Sequence[str] = ()) -> None:
        require_unix("--cmd")
        words = [*self.words, *options, str(self.logs / f"{name}.log"), *command]
        # Kaldi's launchers leave their jobs running when they are stopped.
        if words[0].endswith(".pl") and shutil.which(words[0]):
            words = [sys.executable, "-m", "pulse", "launch", "kaldi", *words]
        try:
            # The jobs inherit the locks, so that no second run starts beside an orphan.
            process = subprocess.Popen(words, close_fds=False)
        except OSError as error:
            raise PulseError(f"{words[0]}: {error.strerror}; correct it in cmd.sh") from error
        passed_on = (signal.SIGTERM, signal.SIGUSR1)
        before = {n: signal.signal(n, lambda n, _: process.send_signal(n)) for n in passed_on}
        # Ctrl-C reaches the launcher directly.
        before[signal.SIGINT] = signal.signal(signal.SIGINT, signal.SIG_IGN)
        status = process.wait()
        for number, handler in before.items():
            signal.signal(number, handler)
        if status:
            raise JobsFailed(status if status > 0 else 128 - status)


def rank_resources(num_nodes: int, ngpu: int) -> list[str]:
    """A launcher's options for a job of training."""
    # Kaldi's launchers do not know --num-nodes, so it is passed only if it is needed.
    return [*(["--num-nodes", str(num_nodes)] if num_nodes > 1 else []), "--gpu", str(ngpu)]


def job_ranges(jobs: Sequence[int]) -> list[str]:
    """[1, 2, 4] -> ["1:2", "4:4"]."""
    runs = (list(run) for _, run in groupby(enumerate(jobs), lambda pair: pair[1] - pair[0]))
    return [f"{run[0][1]}:{run[-1][1]}" for run in runs]
