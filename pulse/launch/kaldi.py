"""Run one of Kaldi's launchers, and stop its jobs on a signal, which it does not do itself."""

import logging
import os
import re
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from pulse.errors import PulseError
from pulse.launch.slurm_queue import SlurmJob, Watch
from pulse.processes import Insisted, Signals

logger = logging.getLogger(__name__)
_RECEIPT = re.compile(r"Submitted batch job (\d+)(?: on cluster (\S+))?")


def run_kaldi_launcher(command: Sequence[str]) -> int:
    """Returns the launcher's exit status."""
    if not command:
        raise PulseError("usage: pulse launch kaldi run.pl|slurm.pl|queue.pl ARGUMENT...")
    signals, earlier = Signals(), _submitted(command)
    # Its jobs inherit the run's locks. It must outlive Ctrl-C, or they could not be found.
    launcher = subprocess.Popen(
        command, close_fds=False, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN)
    )
    while launcher.poll() is None:
        received = signals.take()
        if received == signal.SIGUSR1:
            logger.warning("%s cannot pass SIGUSR1 on; send it to the job", command[0])
        elif received:
            with suppress(Insisted), signals.leaving_on_repeat():
                _stop(launcher, command, earlier)
                return 128 + received
            raise PulseError(f"the jobs of {command[0]} may still be running")
        time.sleep(0.02)
    return launcher.returncode


def _stop(launcher: subprocess.Popen[bytes], command: Sequence[str], old: set[SlurmJob]) -> None:
    # Frozen first, so that it starts no job while the others are being ended.
    launcher.send_signal(signal.SIGSTOP)
    family = psutil.Process().children(recursive=True)
    for member in family:
        with suppress(psutil.Error, ProcessLookupError):
            # Training stops the ranks that it started in another group. A cut sbatch gives no id.
            if os.getpgid(member.pid) == os.getpgrp() and member.name() != "sbatch":
                member.terminate()
    launcher.kill()
    launcher.wait()
    while any(map(_is_alive, family)):
        time.sleep(0.05)
    _cancel(_submitted(command) - old, command[0])


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _cancel(jobs: set[SlurmJob], launcher: str) -> None:
    for job in jobs:
        logger.info("Cancelling Slurm job %s", job.id)
        watch = Watch(job)
        watch.cancel()
        watch.wait()
    if not jobs and Path(launcher).name not in ("run.pl", "slurm.pl"):
        logger.warning("%s is stopped, but jobs that it queued run on; cancel them", launcher)


def _submitted(command: Sequence[str]) -> set[SlurmJob]:
    """slurm.pl keeps sbatch's reply for DIR/log/NAME.JOB.log in DIR/q/NAME.log."""
    log = next((Path(word) for word in command if word.endswith(".log")), None)
    if log is None:
        return set()
    folder = log.parent.parent if log.parent.name in ("log", "LOG") else log.parent
    variables = [match[1] for word in command if (match := re.fullmatch(r"(\w+)=[\d:]+", word))]
    name = re.sub(rf"\.?{variables[0]}", "", log.name, count=1) if variables else log.name
    with suppress(OSError):
        replies = (folder / "q" / name).read_text(errors="replace")
        return {SlurmJob(*receipt) for receipt in _RECEIPT.findall(replies)}
    return set()
