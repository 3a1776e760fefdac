"""Kill short runs at random moments, run them again, and compare them with an undisturbed run.

python -m benchmarks.random_kills WORK [--kills 100]

The stages take turns. Each run starts from a copy of what the stages before it left. After the
kill it runs again, to the end of training or of its own stage, whichever is later.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import soundfile
import torch

from benchmarks.common import RATE, machine, show, write_clip
from pulse.corpora import synthetic
from pulse.io.files import read_json
from pulse.recipe.template import write_recipe

STAGES = range(6)
_TRAINING = 3
_CLIPS = {"": 16, "test-": 5}
_SETTINGS = (
    "--clip-samples 16000 --probe-steps 4 --teacher-steps 20 --steps 40 --rounds 2 "
    "--validations 2 --checkpoint-seconds 0.2"
)


@dataclass(frozen=True)
class Recipe:
    work: Path

    @property
    def folder(self) -> Path:
        return self.work / "recipe"

    def before(self, stage: int) -> Path:
        """Holds a copy of the undisturbed run, from before that stage."""
        return self.work / f"before-stage{stage}"

    def start(self, first: int, last: int) -> subprocess.Popen[str]:
        sets = ("noisy", "noise", "test-noisy", "test-clean")
        command = [str(self.folder / "run.sh"), f"--stage={first}", f"--stop-stage={last}"]
        command += [f"--{name}={self.work / 'corpus' / name}" for name in sets]
        # Stages 1 and 2 try arrays of two. Each job of a later stage would load torch anew.
        command.append(f"--nj={2 if first < _TRAINING else 1}")
        return subprocess.Popen(
            [*command, "--tag", "a", "--train-args", _SETTINGS],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def outcome(self, last: int) -> dict[str, object]:
        """Every weight, and what the later stages up to `last` made with them."""
        exp = self.folder / "exp/a"
        weights = torch.load(exp / "model.pt", weights_only=True)["weights"]
        found: dict[str, object] = {name: w.numpy().tobytes() for name, w in weights.items()}
        if last >= 4:
            for path in exp.glob("enhanced/*/[!.]*.wav"):
                found[str(path)] = soundfile.read(path)[0].tobytes()
        if last >= 5:
            found["scores"] = read_json(exp / "results.json")["clips"]
        return found


def write_corpus(folder: Path) -> None:
    rng = np.random.default_rng(0)
    for prefix, count in _CLIPS.items():
        for index in range(count):
            kind, clean = rng.choice(list(synthetic.NOISES)), synthetic.calls(RATE, rng)
            noisy, noise = (audio + synthetic.noise(kind, RATE, rng) for audio in (clean, 0))
            for name, audio in (("clean", clean), ("noisy", noisy), ("noise", noise)):
                write_clip(folder / f"{prefix}{name}/{index}.wav", audio)


def replace_folder(source: Path, target: Path) -> None:
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target, symlinks=True)


def await_stage(process: subprocess.Popen[str], stage: int) -> None:
    assert process.stdout
    output = ""
    for line in process.stdout:
        if line.startswith(f"Stage {stage}:"):
            return
        output += line
    sys.exit(output)


def finish(process: subprocess.Popen[str]) -> None:
    assert process.stdout
    output = process.stdout.read()
    if process.wait():
        sys.exit(f"{output}\nThis failed: {process.args!r}")


def run_undisturbed(recipe: Recipe, stage: int) -> float:
    """Returns the stage's seconds."""
    replace_folder(recipe.folder, recipe.before(stage))
    await_stage(process := recipe.start(stage, stage), stage)
    began = time.monotonic()
    finish(process)
    return time.monotonic() - began


def kill_in_stage(recipe: Recipe, stage: int, seconds: float) -> bool:
    """SIGKILL every process of the run at once. False if the stage ended first."""
    replace_folder(recipe.before(stage), recipe.folder)
    await_stage(process := recipe.start(stage, stage), stage)
    with suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    if process.returncode is None:
        # Frozen first, so that none starts another, or tidies up after one.
        shell, frozen = psutil.Process(process.pid), set[psutil.Process]()
        while running := {shell, *shell.children(recursive=True)} - frozen:
            signal_all(running, signal.SIGSTOP)
            frozen |= running
        signal_all(frozen, signal.SIGKILL)
    if process.wait() != -signal.SIGKILL:
        finish(process)
        return False
    process.communicate()
    return True


def signal_all(processes: set[psutil.Process], number: int) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a new folder for the clips and the runs")
    parser.add_argument("--kills", type=int, default=100, help="runs to kill, once each")
    parser.add_argument("--seed", type=int, default=0, help="seed of the moments")
    options = parser.parse_args()
    if options.work.exists() and any(options.work.iterdir()):
        parser.error(f"{options.work} is not empty")
    os.environ["OMP_NUM_THREADS"] = "1"
    recipe, rng = Recipe(options.work.absolute()), np.random.default_rng(options.seed)
    write_corpus(recipe.work / "corpus")
    write_recipe(recipe.folder)
    durations = [run_undisturbed(recipe, stage) for stage in STAGES]
    expected = {last: recipe.outcome(last) for last in STAGES[_TRAINING:]}
    kills, resumed = Counter[int](), 0
    while kills.total() < options.kills:
        stage = kills.total() % len(STAGES)
        if not kill_in_stage(recipe, stage, seconds := rng.uniform(0, durations[stage])):
            continue
        kills[stage] += 1
        print(f"Kill {kills.total()}: {seconds:.2f} s into stage {stage}", file=sys.stderr)
        finish(recipe.start(stage, last := max(stage, _TRAINING)))
        if recipe.outcome(last) != expected[last]:
            sys.exit(f"{recipe.folder} differs from the undisturbed run")
        resumed += "Resuming at" in (recipe.folder / "exp/a/log/train.log").read_text()
    print(machine(), end="\n\n")
    show(
        ("stage", "seconds", "kills, each ending as the undisturbed run did"),
        ((str(stage), f"{durations[stage]:.1f}", str(kills[stage])) for stage in STAGES),
    )
    print(f"After {resumed} of the kills, training went on from a checkpoint.")


if __name__ == "__main__":
    main()
