"""Time and memory of stages 0 to 3 on one hour of audio and on ten."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.common import RATE, machine, run_measured, show
from pulse.corpora import synthetic
from pulse.recipe.template import write_recipe


def write_corpus(folder: Path, hours: int) -> None:
    """Half is noise. One noisy file is 30% of the whole, and the rest last a minute each."""
    rng = np.random.default_rng(0)
    noise = [synthetic.noise(kind, 60 * RATE, rng) for kind in synthetic.NOISES]
    noisy = [synthetic.calls(60 * RATE, rng) + np.roll(minute, RATE) for minute in noise]
    lengths = {"noisy": [18 * hours] + [1] * 12 * hours, "noise": [1] * 30 * hours}
    for name, sounds in (("noisy", noisy), ("noise", noise)):
        (folder / name).mkdir()
        for index, minutes in enumerate(lengths[name]):
            with soundfile.SoundFile(folder / name / f"{index}.wav", "w", RATE, 1) as file:
                for _ in range(minutes):
                    file.write(sounds[rng.integers(len(sounds))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--conf", default="conf/default.yaml")
    parser.add_argument("--train-args", default="--steps 1200")
    options, rows = parser.parse_args(), []
    for hours in (1, 10):
        with tempfile.TemporaryDirectory() as name:
            write_corpus(folder := Path(name), hours)
            write_recipe(folder / "recipe")
            command = [folder / "recipe/run.sh", "--conf", options.conf]
            command += ["--noisy", folder / "noisy", "--noise", folder / "noise"]
            command += ["--train-args", options.train_args]
            costs = [run_measured([*command, "--stage", n, "--stop-stage", n]) for n in range(4)]
        rows.append([f"{hours} h", *(f"{c.seconds:.0f} s, {c.megabytes:.0f} MB" for c in costs)])
    print(machine(), end="\n\n")
    show(("audio", *(f"stage {n}" for n in range(4))), rows)


if __name__ == "__main__":
    main()
