"""The disk and the time of stages 0 to 2, for one unlabelled folder of 10 hours and one of 100.

The folders hold links to a few synthetic recordings of five minutes, so the files are cached.
"""

import argparse
import resource
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.common import RATE, machine, show
from pulse.corpora import synthetic
from pulse.recipe.disk import bytes_below, in_words
from pulse.recipe.template import write_recipe

SECONDS, CALL_SECONDS = 300, 3


def write_recordings(folder: Path, share: float) -> list[Path]:
    """One for each kind of noise, with calls in that share of its time."""
    folder.mkdir(parents=True, exist_ok=True)
    rng, length = np.random.default_rng(0), CALL_SECONDS * RATE
    for kind in synthetic.NOISES:
        audio = synthetic.noise(kind, SECONDS * RATE, rng)
        for start in range(0, len(audio), length):
            if rng.random() < share:
                audio[start : start + length] += synthetic.calls(length, rng)
        soundfile.write(folder / f"{kind}.wav", 0.9 * audio / np.abs(audio).max(), RATE, "PCM_16")
    return [folder / f"{kind}.wav" for kind in synthetic.NOISES]


def measure(work: Path, recordings: list[Path], hours: float, options: list[str]) -> list[float]:
    """Bytes of data/ and dump/, seconds, and seconds of CPU."""
    shutil.rmtree(work, ignore_errors=True)
    (folder := work / "recordings").mkdir(parents=True)
    for number in range(round(3600 * hours / SECONDS)):
        (folder / f"{number:05d}.wav").symlink_to(recordings[number % len(recordings)])
    write_recipe(recipe := work / "recipe")
    began, before = time.perf_counter(), cpu_seconds()
    command = [recipe / "run.sh", "--noisy", folder, "--stop-stage", "2", *options]
    subprocess.run(list(map(str, command)), check=True)
    times = time.perf_counter() - began, cpu_seconds() - before
    size = bytes_below(recipe / "data") + bytes_below(recipe / "dump")
    shutil.rmtree(work)
    return [size, *times]


def cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to run.sh.")
    parser.add_argument("work", type=Path, help="a folder with 12 GB free")
    parser.add_argument("--hours", type=float, nargs=2, default=(10, 100))
    parser.add_argument("--share", type=float, default=0.3, help="of the time that has calls")
    options, rest = parser.parse_known_args()
    work = options.work.absolute() / "corpus-size"
    recordings = write_recordings(work / "audio", options.share)
    small, large = (measure(work / "run", recordings, hours, rest) for hours in options.hours)
    rows = [
        [f"{hours:g} hours", in_words(size), f"{seconds:.0f} s", f"{cpu:.0f} s"]
        for hours, (size, seconds, cpu) in zip(options.hours, (small, large), strict=True)
    ]
    rows.append(["ratio", *(f"{b / a:.2f}" for a, b in zip(small, large, strict=True))])
    print(f"\n{machine()}\n")
    show(("corpus", "data/ and dump/", "time", "CPU time"), rows)


if __name__ == "__main__":
    main()
