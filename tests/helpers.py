"""Small corpora, and recipes to run on them."""

import hashlib
import json
import os
import shlex
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
import torch

from pulse.config.parsing import parse_settings
from pulse.corpora import synthetic
from pulse.recipe.template import write_recipe

ROOT = Path(__file__).parent.parent
CONF = ROOT / "egs/timit_demand/conf"
RATE = 16_000
PULSE = [sys.executable, "-m", "pulse"]
TINY = (
    "--clip-samples 16000 --probe-steps 4 --teacher-steps 20 --steps 40 --rounds 2 --validations 2"
)


def settings(conf="pulse_remix", flags=""):
    return parse_settings(["--conf", str(CONF / f"{conf}.yaml"), *shlex.split(flags)])


def write(path, audio, rate=RATE, subtype="FLOAT", **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, rate, subtype, **options)
    return path


def calls(seconds, seed=0):
    return synthetic.calls(int(seconds * RATE), np.random.default_rng(seed)).astype(np.float32)


def noise(seconds, seed=0):
    kind = list(synthetic.NOISES)[seed % 4]
    rng = np.random.default_rng([1, seed])
    return synthetic.noise(kind, int(seconds * RATE), rng).astype(np.float32)


def decibels(audio, reference):
    return 10 * np.log10(np.sum(np.square(audio)) / np.sum(np.square(reference)) + 1e-30)


@dataclass
class Corpus:
    folder: Path

    def __truediv__(self, name):
        return self.folder / name

    @property
    def options(self):
        names = ("noisy", "noise", "test-noisy", "test-clean")
        return [word for name in names for word in (f"--{name}", str(self / name))]


def write_corpus(folder, clips=16, test_clips=5, seconds=1.0):
    for index in range(clips + test_clips):
        prefix = "" if index < clips else "test-"
        clean = calls(seconds, index)
        write(folder / f"{prefix}clean/{index:03d}.wav", clean)
        write(folder / f"{prefix}noisy/{index:03d}.wav", clean + noise(seconds, index))
        write(folder / f"{prefix}noise/{index:03d}.wav", noise(seconds, 1000 + index))
    return Corpus(folder)


def wait_until(condition, seconds=120, pause=0.01):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return value


def processes(folder, arguments, *variables):
    """Those that work in a folder, whose arguments start so, and that have these variables."""
    found = []
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            words = (path / "cmdline").read_text().split("\0")
            if " ".join(words[1:]).startswith(arguments) and (path / "cwd").samefile(folder):
                environment = (path / "environ").read_text()
                found += [int(path.name)] * all(text in environment for text in variables)
    return found


def weights(path):
    content = torch.load(path, weights_only=True)["weights"]
    return torch.cat([tensor.flatten() for tensor in content.values()])


@dataclass
class Recipe:
    folder: Path

    @classmethod
    def new(cls, folder):
        write_recipe(folder)
        return cls(folder)

    def __truediv__(self, name):
        return self.folder / name

    def start(self, *arguments, script="run.sh", env=None, cwd=None):
        return subprocess.Popen(
            [self / script, *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=os.environ | (env or {}),
            cwd=cwd or self.folder.parent,
            start_new_session=True,
        )

    def run(self, *arguments, fails=False, **options):
        process = self.start(*arguments, **options)
        output = process.communicate(timeout=900)[0]
        assert bool(process.returncode) == fails, output
        assert "Traceback" not in output, output
        return output

    def results(self, tag):
        return json.loads((self / f"exp/{tag}/results.json").read_text())

    def log(self, tag, name="train"):
        path = self / f"exp/{tag}/log/{name}.log"
        return path.read_text() if path.exists() else ""

    @property
    def dump(self):
        (path,) = (self / "dump").iterdir()
        return path

    @property
    def clips(self):
        (path,) = (self / "data").glob("*-clips-*")
        return path

    def weights(self, tag):
        return hashlib.sha256(weights(self / f"exp/{tag}/model.pt").numpy()).hexdigest()

    def outcome(self, tag):
        """All that must not depend on how a run went."""
        return self.weights(tag), self.results(tag)["clips"]

    def break_job(self, number):
        """Make that job of every array fail at once; None mends it."""
        lines = (self / "utils/pulse").read_text().splitlines()
        lines = [line for line in lines if "broken" not in line]
        if number:
            lines.insert(1, f'[[ $1 == launch || $* != *"--job {number}" ]] || exit 9 # broken')
        (self / "utils/pulse").write_text("\n".join(lines) + "\n")
