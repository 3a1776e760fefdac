"""Read a rank's number from the variables that torchrun and srun set."""

import os
from contextlib import suppress
from dataclasses import dataclass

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
