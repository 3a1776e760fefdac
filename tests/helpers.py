"""Small corpora, and recipes to run on them."""

import argparse
import hashlib
import io
import json
import os
import shlex
import subprocess
import sys
import time
from contextlib import redirect_stderr, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from pulse.bin.main import dispatch, reporting_errors
from pulse.config.parsing import DEFAULT_CONF, parse_settings
from pulse.corpora import synthetic
from pulse.recipe.experiment import Experiment
from pulse.recipe.pipeline import Pipeline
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


def broken(module, folder):
    """Environment variables under which a module fails to import."""
    (folder / "broken").mkdir()
    (folder / f"broken/{module}.py").write_text("raise OSError('libc10_cuda.so: not found')")
    return {"PYTHONPATH": f"{folder / 'broken'}{os.pathsep}{ROOT}"}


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

    def run_here(self, *arguments, fails=False):
        """As `run`, but in this process, for tests that are not about the shell or its jobs."""
        parser = argparse.ArgumentParser(allow_abbrev=False)
        defaults = {
            "stage": 0,
            "stop-stage": 5,
            "tag": "",
            "train-args": "",
            "conf": str(DEFAULT_CONF),
        }
        for name, default in defaults.items():
            parser.add_argument(f"--{name}", type=type(default), default=default)
        options, data = parser.parse_known_args(list(map(str, arguments)))
        with pytest.MonkeyPatch.context() as patch, redirect_stderr(io.StringIO()) as log:
            patch.chdir(self.folder)
            patch.setenv("PULSE_CALLER", str(self.folder.parent))
            status = reporting_errors("run", lambda: self._stages(options, data))
        assert bool(status) == fails, log.getvalue()
        return log.getvalue()

    def prepare_and_run_here(self, data, *options, env=None):
        """Stage 0 through run.sh, which alone takes `data`, and the rest in this process."""
        output = self.run(*data, *options, "--stop-stage", 0, env=env)
        return output + self.run_here(*options, "--stage", 1)

    def _stages(self, options, data):
        flags = ["--conf", options.conf, *shlex.split(options.train_args)]
        experiment = Experiment(Path("exp", options.tag or Path(options.conf).stem))
        named = {
            flag[2:]: path if (path := self.folder.parent / value).exists() else value
            for flag, value in zip(data[::2], data[1::2], strict=True)
        }
        request = [f"{name.replace('-', '_')}={value}" for name, value in named.items()]
        pipeline = Pipeline(Path(), experiment, parse_settings(flags), request)
        with pipeline.opened() as staging:
            if options.stage == 0 and not pipeline.keeps_its_data:
                dispatch(
                    "prepare", [str(staging), *(f"--{n}={v}" for n, v in named.items()), *flags]
                )
                pipeline.adopt(staging)
            dump = pipeline.dump() if options.stop_stage >= 1 else None
            if options.stop_stage >= 3:
                dispatch("train", [f"--dump={dump}", f"--exp={experiment.folder}", *flags])
            if options.stop_stage >= 4:
                pipeline.evaluate()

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
