"""Call Slurm's commands, so that neither the user's profile nor Ctrl-C changes the answer."""

import os
import subprocess
from dataclasses import dataclass

from pulse.errors import PulseError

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
