"""Run jobs with no queue: on this machine, or in the Slurm allocation of this process."""

import os
import platform
import re
import signal
import subprocess
import time
from contextlib import suppress
from dataclasses import replace

from pulse.errors import PulseError
from pulse.launch.jobs import Jobs
from pulse.processes import Signals, describe_status, die_with_parent
from pulse.resources import usable_cpus

# Run jobs on this machine.

_OPTIONS = frozenset(
    "gpu mem num_threads num_nodes time max_jobs_run config name"
    " partition account constraint".split()
)


class _Job:
    def __init__(self, jobs: Jobs, number: int, threads: int | None) -> None:
        self._log, self._began = jobs.log(number), time.monotonic()
        self._log.parent.mkdir(parents=True, exist_ok=True)
        command = jobs.command(number)
        environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
        # Appended to, so that a resumed job keeps the lines of its earlier attempts.
        self._note(f"{command}\n# Started on {platform.node()} at {time.ctime()}")
        with self._log.open("a") as log:
            self.process = subprocess.Popen(
                [
                    "bash",
                    "-o",
                    "pipefail",
                    "-c",
                    f"exec {command}" if jobs.is_one_program else command,
                ],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
                preexec_fn=_detach,
            )

    def signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def close_log(self) -> None:
        seconds = time.monotonic() - self._began
        self._note(
            f"Ended (code {self.process.returncode}) at {time.ctime()}, after {seconds:.0f} s"
        )

    def _note(self, text: str) -> None:
        with self._log.open("a", encoding="utf-8", errors="backslashreplace") as log:
            log.write(f"# {text}\n")


def _detach() -> None:
    os.setpgid(0, 0)
    die_with_parent()


def check_options(jobs: Jobs) -> None:
    for name in sorted(set(jobs.options) - _OPTIONS):
        raise PulseError(f"--{name.replace('_', '-')}: not an option of the local launcher")


def run_locally(jobs: Jobs, stop_signal: int = signal.SIGTERM) -> dict[int, str]:
    """Run the jobs, a few at a time. Returns why each failed job failed."""
    threads = jobs.count_option("num_threads") or (1 if jobs.variable else None)
    at_once = jobs.count_option("max_jobs_run") or max(1, usable_cpus() // (threads or 1))
    signals, waiting = Signals(), list(jobs.numbers)
    running: dict[int, _Job] = {}
    failures: dict[int, str] = {}
    while waiting or running:
        while waiting and len(running) < at_once:
            number = waiting.pop(0)
            running[number] = _Job(jobs, number, threads)
        time.sleep(0.02)
        if received := signals.take():
            failures |= dict.fromkeys(waiting, "not started, because of an interruption")
            waiting.clear()
            for job in running.values():
                job.signal(signal.SIGUSR1 if received == signal.SIGUSR1 else stop_signal)
        for number, job in list(running.items()):
            if (status := job.process.poll()) is not None:
                running.pop(number).close_log()
                if status:
                    failures[number] = describe_status(status)
    return failures


# Run jobs in the Slurm allocation that this process belongs to, and queue no other.

# Requests for a task's GPUs, which srun would read as its own.
_GPUS_A_TASK = ("SLURM_GPUS_PER_TASK", "SLURM_NTASKS_PER_GPU", "SLURM_NTASKS_PER_TRES")
_BINDINGS = ("SLURM_TRES_PER_TASK", "SLURM_TRES_BIND", "SLURM_GPU_BIND")


def pool_tasks(ngpu: int) -> None:
    """Give our one task on a node the CPUs and GPUs of all that the allocation has there."""
    env = os.environ
    # As in "4(x3),2". Unless tasks were asked for, it is only Slurm's guess.
    counts = re.findall(r"(?:^|,)(\d+)", env.get("SLURM_TASKS_PER_NODE", ""))
    if not counts or not {"SLURM_NTASKS", "SLURM_NTASKS_PER_NODE", *_GPUS_A_TASK} & set(env):
        return
    if (tasks := min(map(int, counts))) == 1:
        return
    del env["SLURM_TASKS_PER_NODE"]  # So that a second call changes nothing.
    if cpus := env.get("SLURM_CPUS_PER_TASK"):
        env["SLURM_CPUS_PER_TASK"] = str(int(cpus) * tasks)
    if ngpu and (set(_GPUS_A_TASK) & set(env) or "gpu" in env.get("SLURM_TRES_PER_TASK", "")):
        # A step that names no GPUs inherits the job's request, which is for one task.
        env["SLURM_GRES"] = f"gpu:{ngpu}"
    for name in (*_GPUS_A_TASK, *_BINDINGS):
        env.pop(name, None)


def srun(nodes: int) -> list[str]:
    """The words that start one task on each of so many nodes."""
    # Slurm 22.05 does not pass the job's count of CPUs on to srun.
    cpus = os.environ.get("SLURM_CPUS_PER_TASK")
    return [
        *("srun", f"--nodes={nodes}", f"--ntasks={nodes}", "--ntasks-per-node=1"),
        # A site's WaitTime would end the first rank, which works on after the others.
        *("--export=ALL", "--overlap", "--unbuffered", "--wait=0"),
        *([f"--cpus-per-task={cpus}"] if cpus else []),
    ]


def run_in_allocation(jobs: Jobs) -> dict[int, str]:
    """Returns why each failed job failed."""
    if not jobs.variable:
        gpus = jobs.options.get("gpu", "")
        pool_tasks(int(gpus) if gpus.isdecimal() else 0)
        # The CPUs are granted already, whatever cmd.sh would have asked for.
        options = {name: value for name, value in jobs.options.items() if name != "num_threads"}
        if cpus := os.environ.get("SLURM_CPUS_PER_TASK"):
            # A shell of `srun --pty` may be bound to the CPUs of one task.
            is_bound = "SLURMD_NODENAME" in os.environ and "SLURM_PTY_PORT" in os.environ
            options["num_threads"] = str(usable_cpus()) if is_bound else cpus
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
