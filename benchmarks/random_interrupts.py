"""Send Ctrl-C to `pulse enhance` at random moments, and time how long it takes to stop.

python -m benchmarks.random_interrupts MODEL WORK [--interrupts 200]

The moments run from the start of the process to twice the time of its first output. The folder is
too large to be finished, so a run that loses its Ctrl-C does not pass for one that stopped.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import RATE, machine, on_cores, show, write_clip
from pulse.corpora import synthetic

LIMIT_SECONDS = 5
_FILES, _FILE_SECONDS = 500, 120


class Stop(NamedTuple):
    seconds: float
    scratch_files: int
    has_traceback: bool


def write_folder(folder: Path, rng: np.random.Generator) -> None:
    write_clip(first := folder / "0.wav", np.tile(synthetic.calls(RATE, rng), _FILE_SECONDS))
    for index in range(1, _FILES):
        os.link(first, folder / f"{index}.wav")


def start(model: Path, work: Path, workers: int) -> subprocess.Popen[bytes]:
    shutil.rmtree(work / "out", ignore_errors=True)
    command = [
        sys.executable,
        "-m",
        "pulse",
        "enhance",
        "--model",
        model,
        work / "in",
        work / "out",
    ]
    return subprocess.Popen(
        on_cores(workers, command),
        stderr=subprocess.PIPE,
        start_new_session=True,
        # A script's background job, as this may be, ignores Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def interrupt(process: subprocess.Popen[bytes], out: Path) -> Stop:
    """A terminal signals every process of the command, and all must end."""
    if process.poll() is not None:
        sys.exit(f"{process.communicate()[1].decode()}It ended before it was interrupted")
    began = time.monotonic()
    os.killpg(process.pid, signal.SIGINT)
    try:
        said = process.communicate(timeout=2 * LIMIT_SECONDS)[1]
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        said = process.communicate()[1]
    return Stop(time.monotonic() - began, len(list(out.glob(".*"))), b"Traceback" in said)


def seconds_to_first_output(model: Path, work: Path, workers: int) -> float:
    process, began = start(model, work, workers), time.monotonic()
    while process.poll() is None and not any((work / "out").glob("[!.]*.wav")):
        time.sleep(0.01)
    seconds = time.monotonic() - began
    interrupt(process, work / "out")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("work", type=Path, help="a new folder for the audio")
    parser.add_argument("--interrupts", type=int, default=200, help="for each number of workers")
    parser.add_argument("--seed", type=int, default=0, help="seed of the moments")
    options = parser.parse_args()
    model, work, rng = options.model, options.work, np.random.default_rng(options.seed)
    if work.exists() and any(work.iterdir()):
        parser.error(f"{work} is not empty")
    if len(os.sched_getaffinity(0)) < 2:
        parser.error("two workers need two cores")
    write_folder(work / "in", rng)
    rows, late = [], 0
    for workers in (1, 2):
        span, stops = 2 * seconds_to_first_output(model, work, workers), []
        for moment in rng.uniform(0, span, options.interrupts):
            process = start(model, work, workers)
            time.sleep(moment)
            stops.append(interrupt(process, work / "out"))
        seconds, scratch_files, tracebacks = np.array(stops).T
        late += (over := int(np.sum(seconds > LIMIT_SECONDS)))
        counts = workers, len(stops), over, scratch_files.sum(), tracebacks.sum()
        times = span, np.median(seconds), seconds.max()
        rows.append([*(f"{count:.0f}" for count in counts), *(f"{s:.2f}" for s in times)])
    print(machine(), end="\n\n")
    header = ["workers", "interrupts", f"over {LIMIT_SECONDS} s", "scratch files", "tracebacks"]
    show([*header, "sent within (s)", "median stop (s)", "slowest stop (s)"], rows)
    sys.exit(1 if late else 0)


if __name__ == "__main__":
    main()
