"""Run jobs in the Slurm allocation that this process belongs to, and queue no other."""

import os
import re
import signal
from dataclasses import replace

from pulse.launch.jobs import Jobs
from pulse.launch.local import run_locally


def srun(nodes: int) -> list[str]:
    """The words that start one task on each of so many nodes."""
    # Slurm 22.05 does not pass the job's count of CPUs on to srun.
    cpus = os.environ.get("SLURM_CPUS_PER_TASK")
    return [
        *("srun", f"--nodes={nodes}", f"--ntasks={nodes}", "--ntasks-per-node=1"),
        *("--export=ALL", "--overlap", "--unbuffered"),
        *([f"--cpus-per-task={cpus}"] if cpus else []),
    ]


def run_in_allocation(jobs: Jobs) -> dict[int, str]:
    """Returns why each failed job failed."""
    if not jobs.variable:
        # The CPUs are granted already, whatever cmd.sh would have asked for.
        options = {name: value for name, value in jobs.options.items() if name != "num_threads"}
        if cpus := os.environ.get("SLURM_CPUS_PER_TASK"):
            options["num_threads"] = cpus
        jobs = replace(jobs, options=options)
    # Training on several nodes calls srun itself.
    if "SLURMD_NODENAME" in os.environ or (jobs.count_option("num_nodes") or 1) > 1:
        return run_locally(jobs)
    return _run_from_login_node(jobs)


def _run_from_login_node(jobs: Jobs) -> dict[int, str]:
    """That is where salloc leaves its shell."""
    cpus = re.match(r"\d+", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    at_once = max(1, int(cpus[0] if cpus else 1) // (jobs.count_option("num_threads") or 1))
    # On SIGTERM srun kills its task outright. With --disable-status it passes SIGINT on.
    steps = replace(
        jobs,
        words=[*srun(1), "--disable-status", *jobs.words],
        options={"max_jobs_run": str(at_once)} | jobs.options,
    )
    return run_locally(steps, stop_signal=signal.SIGINT)
