"""What the benchmarks share: timing, memory, audio files and tables."""

import os
import platform
import re
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import soundfile

from pulse.scoring.tables import Table

RATE = 16_000


def machine() -> str:
    (name, *_) = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or ["CPU"]
    return f"{name}, {len(os.sched_getaffinity(0))} cores, Python {platform.python_version()}"


def show(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(Table("", header, list(rows)).markdown(), end="\n\n", flush=True)


def fastest(work: Callable[[], object], repeats: int = 3) -> float:
    """Seconds of the quickest call."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def on_cores(count: int, command: Sequence[object]) -> list[str]:
    cores = ",".join(map(str, sorted(os.sched_getaffinity(0))[:count]))
    return ["taskset", "--cpu-list", cores, *map(str, command)]


def read_folder(folder: Path) -> dict[str, np.ndarray]:
    paths = sorted(path for path in folder.iterdir() if path.suffix in (".wav", ".flac"))
    return {path.name: soundfile.read(path, dtype="float32")[0] for path in paths}


def write_clip(path: Path, audio: np.ndarray) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, RATE, "FLOAT")


@dataclass(frozen=True)
class Cost:
    seconds: float
    #: The peak of anonymous memory, summed over the processes. File caches do not count.
    megabytes: float


def run_measured(command: Sequence[object]) -> Cost:
    began, peak = time.perf_counter(), 0
    process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, private_bytes(process))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.25)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(time.perf_counter() - began, peak / 2**20)


def private_bytes(process: psutil.Process) -> int:
    total = 0
    with suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            memory = member.memory_info()
            total += memory.rss - memory.shared
    return total
