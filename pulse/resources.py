"""What this process takes of the machine: the CPUs it may keep busy, and the memory it keeps."""

import ctypes
import math
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

# How many CPUs this process may keep busy.

_is_one_of_many = False


def usable_cpus() -> int:
    """The least of the affinity mask, the cgroup's quota and Slurm's allocation on this node."""
    if _is_one_of_many:
        return 1
    has_affinity = hasattr(os, "sched_getaffinity")
    visible = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return min(visible, allocated_cpus() or visible, *_own_quotas())


@cache
def _own_quotas() -> tuple[int, ...]:
    """Every call of a net asks, and reading them takes a millisecond."""
    return tuple(cgroup_quotas())


def keep_to_one_cpu() -> None:
    """As a worker must, whose fellows have the others."""
    global _is_one_of_many
    _is_one_of_many, os.environ["OMP_NUM_THREADS"] = True, "1"
    limit_torch_threads()


def limit_torch_threads() -> None:
    """If it is loaded. It counts the machine's cores, whatever this process may use."""
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(min(torch.get_num_threads(), usable_cpus()))


def allocated_cpus() -> int | None:
    """What Slurm gave this task, or else this job on this node. Not every site enforces it."""
    if "SLURMD_NODENAME" in os.environ:  # salloc's shell on a login node has no share in them.
        for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
            if (count := os.environ.get(name, "")).isdecimal():
                return int(count)
    return None


def cgroup_quotas(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> Iterator[int]:
    """The limits, in CPUs, of this process's control groups and their parents."""
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, name = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        group = Path(name.lstrip("/"))
        for folder in (root / controllers / part for part in (group, *group.parents)):
            # No limit is written as "max" in version 2, and as -1 in version 1.
            with suppress(OSError, ValueError):
                quota, period = map(int, "".join((folder / f).read_text() for f in files).split())
                if quota > 0:
                    yield math.ceil(quota / period)


# Stop glibc from handing large tensors back to the kernel after every use.

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_ONE_GIB = 1 << 30


def keep_freed_memory() -> None:
    """By default each large activation is mapped afresh, and page faults dominate a step.

    This affects the whole process, so only our commands call it, never the library.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _ONE_GIB)
        libc.mallopt(_M_TRIM_THRESHOLD, _ONE_GIB)
