"""Start jobs through a launcher of cmd.sh, ours or Kaldi's, and wait for them."""

import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path

from pulse.errors import JobsFailed, PulseError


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
