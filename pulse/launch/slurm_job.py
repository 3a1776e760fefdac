"""Ask Slurm about jobs, and act on the one that this process runs in."""

import os
import re
import subprocess

from pulse.errors import PulseError


def slurm(*command: str) -> subprocess.CompletedProcess[str]:
    try:
        # In a session of its own, so that Ctrl-C cannot cut a submission or a scancel short.
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            start_new_session=True,
            check=False,
        )
    except FileNotFoundError as error:
        raise PulseError(
            f"{command[0]}: not found; load Slurm, or use '--backend local'"
        ) from error


def own_job() -> str | None:
    return os.environ.get("SLURM_JOB_ID") or None


def _ask_own_job(field: str) -> str:
    if not (job := own_job()):
        return ""
    try:
        return slurm("squeue", "--noheader", "--jobs", job, "--Format", field).stdout.strip()
    except PulseError:  # A container inside a job may have Slurm's variables but not its tools.
        return ""


def seconds_left() -> int | None:
    """Time until this job's limit; None outside Slurm, or with no limit."""
    match = re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", _ask_own_job("TimeLeft"))
    if not match:
        return None
    days, hours, minutes, seconds = map(int, match.groups("0"))
    return ((24 * days + hours) * 60 + minutes) * 60 + seconds


def requeue_own_job() -> bool:
    """Put this job back in the queue; Slurm then ends it. False if that is not allowed."""
    job = own_job()
    return bool(job and _ask_own_job("BatchFlag") == "1") and not (
        slurm("scontrol", "requeue", str(job)).returncode
    )
