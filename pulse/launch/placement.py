"""Read a rank's number from the variables that torchrun and srun set."""

import os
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
        task, tasks = _number("SLURM_PROCID"), _number("SLURM_STEP_NUM_TASKS")
        names = ("SLURM_JOB_ID", "SLURM_RESTART_COUNT", "SLURM_STEP_ID")
        step = ".".join(str(_number(name)) for name in names)
        if workers := _number("WORLD_SIZE"):
            worker, local = _number("RANK"), _number("LOCAL_RANK")
            if NESTED in os.environ:
                return cls(task * workers + worker, tasks * workers, local, step)
            return cls(worker, workers, local)
        if tasks > 1:
            return cls(task, tasks, _number("SLURM_LOCALID"), step)
        return cls()


def _number(variable: str) -> int:
    return int(os.environ.get(variable) or 0)
