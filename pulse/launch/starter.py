"""Start the ranks of a training run: srun across nodes, and torchrun within one."""

import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from pulse.cpus import usable_cpus
from pulse.io.files import write_text
from pulse.launch.allocation import srun
from pulse.launch.placement import NESTED, step_tasks
from pulse.launch.processes import Signals, die_with_parent
from pulse.launch.slurm_job import own_job

logger = logging.getLogger(__name__)
_SUPERVISED = "PULSE_SUPERVISED"


def stop_file(experiment: Path) -> Path:
    """Carries a signal's number to the ranks. srun and torchrun would kill them instead."""
    return experiment / ".stop"


def rank_starter(num_nodes: int, ngpu: int) -> list[str] | None:
    """The words to put before `-m pulse train`; None if this process is itself a rank."""
    if "WORLD_SIZE" in os.environ:
        return None
    tasks, workers = step_tasks(), max(1, ngpu)
    if tasks > 1:
        if tasks > int(os.environ.get("SLURM_STEP_NUM_NODES") or 0):
            return None
        os.environ[NESTED] = "1"
    elif num_nodes > 1 and own_job():
        return [*srun(num_nodes), "--kill-on-bad-exit=1", sys.executable]
    elif num_nodes > 1:
        logger.info("Not in a Slurm job, so the ranks of all %d nodes run here", num_nodes)
        workers *= num_nodes
    if workers == 1:
        return None
    _share_cpus(workers)
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    return [*torchrun, "--local-addr=127.0.0.1", f"--nproc-per-node={workers}"]


def _share_cpus(workers: int) -> None:
    """A launcher's count of threads is for the node, and each rank would take it whole."""
    share, asked = max(1, usable_cpus() // workers), os.environ.get("OMP_NUM_THREADS", "")
    os.environ["OMP_NUM_THREADS"] = str(min(share, int(asked)) if asked.isdecimal() else share)


def is_supervised() -> bool:
    """Whether `supervise` started this process."""
    return _SUPERVISED in os.environ


def supervise(command: Sequence[str], experiment: Path) -> int:
    """Run the starter, pass signals on to the ranks, and return its exit status."""
    signals = Signals()
    if not is_supervised():
        stop_file(experiment).unlink(missing_ok=True)
    environment = os.environ | {_SUPERVISED: "1"}
    process = subprocess.Popen(command, env=environment, start_new_session=True, preexec_fn=_shield)
    while process.poll() is None:
        if received := signals.take():
            write_text(stop_file(experiment), str(received))
        time.sleep(0.05)
    return process.returncode


def _shield() -> None:
    die_with_parent()
    # Slurm sends SIGUSR1 to every process of a step, and torchrun would die of it.
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
