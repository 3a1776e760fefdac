"""Start the ranks of a training run with srun or torchrun, and tell each rank its number."""

import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pulse.launch.local import pool_tasks, srun
from pulse.launch.slurm_queue import own_job
from pulse.processes import Signals, die_with_parent, require_unix
from pulse.resources import usable_cpus

logger = logging.getLogger(__name__)


# Read a rank's number from the variables that torchrun and srun set.

#: Set when each Slurm task runs a torchrun of its own, which numbers its workers from zero.
NESTED = "PULSE_TORCHRUN_IN_SRUN"


@dataclass(frozen=True)
class Placement:
    rank: int = 0
    size: int = 1
    local_rank: int = 0
    #: A name that only this launch of this Slurm step has; empty if torchrun joins the ranks.
    slurm_step: str = ""

    @classmethod
    def from_environment(cls) -> "Placement":
        task, tasks = _number("SLURM_PROCID"), step_tasks()
        names = ("SLURM_JOB_ID", "SLURM_RESTART_COUNT", "SLURM_STEP_ID")
        step = ".".join(str(_number(name)) for name in names)
        if workers := _number("WORLD_SIZE"):
            worker, local = _number("RANK"), _number("LOCAL_RANK")
            if NESTED in os.environ:
                return cls(
                    task * workers + worker, _number("SLURM_STEP_NUM_TASKS") * workers, local, step
                )
            return cls(worker, workers, local)
        if tasks > 1:
            return cls(task, tasks, _number("SLURM_LOCALID"), step)
        return cls()


def step_tasks() -> int:
    """How many tasks of srun run this command."""
    return 1 if _is_in_interactive_shell() else _number("SLURM_STEP_NUM_TASKS") or 1


def _is_in_interactive_shell() -> bool:
    """`srun -n4 --pty bash` sets the variables of four tasks, but only one has a shell."""
    task = _number("SLURM_TASK_PID")
    if "SLURM_PTY_PORT" not in os.environ or task == os.getpid():
        return False
    # The tasks of an srun that is called in such a shell inherit the port, but not the terminal.
    with suppress(OSError):
        return os.readlink(f"/proc/{task}/fd/0").startswith(("/dev/pts/", "/dev/tty"))
    return True


def _number(variable: str) -> int:
    return int(os.environ.get(variable) or 0)


# Start the ranks of a training run: srun across nodes, and torchrun within one.

_SUPERVISED = "PULSE_SUPERVISED"
# Carries signals' numbers to the ranks, which srun and torchrun would kill instead. It is there
# from the start and is changed in place: NFS shows a new file late, but new content at once.
_STOP_FILE = ".stop"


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
        pool_tasks(ngpu)
        return [*srun(num_nodes), "--kill-on-bad-exit=1", sys.executable]
    elif num_nodes > 1:
        logger.info("Not in a Slurm job, so the ranks of all %d nodes run here", num_nodes)
        workers *= num_nodes
    if workers == 1:
        return None
    require_unix("training on several devices")
    if ngpu:
        from pulse.launch.process_group import require_gpus  # It loads torch.

        require_gpus(workers)
    _share_cpus(workers)
    return [
        *(sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"),
        *("--signals-to-handle=SIGQUIT", f"--nproc-per-node={workers}"),
    ]


def _share_cpus(workers: int) -> None:
    """A launcher's count of threads is for the node, and each rank would take it whole."""
    share, asked = max(1, usable_cpus() // workers), os.environ.get("OMP_NUM_THREADS", "")
    os.environ["OMP_NUM_THREADS"] = str(min(share, int(asked)) if asked.isdecimal() else share)


def is_supervised() -> bool:
    """Whether `supervise` started this process."""
    return _SUPERVISED in os.environ


def reports_outcome() -> bool:
    """Whether this supervisor outlives rank 0, and none above it will say how training ended."""
    return not is_supervised() and not (step_tasks() > 1 and _number("SLURM_PROCID"))


def supervise(command: Sequence[str], experiment: Path) -> int:
    """Run the starter, pass signals on to the ranks, and return its exit status."""
    signals, stop_file = Signals(), experiment / _STOP_FILE
    if not is_supervised():
        experiment.mkdir(parents=True, exist_ok=True)
        stop_file.write_text("")
    environment = os.environ | {_SUPERVISED: "1"}
    process = subprocess.Popen(command, env=environment, start_new_session=True, preexec_fn=_shield)
    while process.poll() is None:
        if received := signals.take():
            with stop_file.open("ab") as stream:
                stream.write(bytes([received]))
        time.sleep(0.05)
    return process.returncode


def relayed_signals(experiment: Path) -> list[int]:
    """The signals that `supervise` has received."""
    return list((experiment / _STOP_FILE).read_bytes()) if is_supervised() else []


def _shield() -> None:
    die_with_parent()
    # Slurm signals every process of a step, and torchrun must outlive the ranks' save.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
