"""PULSE in a Windows Python, under Wine. tools/wine_python.sh fills the folder $PULSE_WINE."""

import json
import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import soundfile
from helpers import RATE, ROOT, TINY, calls, noise, wait_until, write

from pulse import Enhancer
from pulse.resources import usable_cpus

WINE = Path(os.environ.get("PULSE_WINE", "")).absolute()
# Even with --require-tools: CI has no time to install it.
needs_wine = pytest.mark.skipif("PULSE_WINE" not in os.environ, reason="see docs/windows.md")
NAMES = ["forêt à l'aube", "лес", "森の鳥", "غابة"]
NOISY, NOISE, EXP, OUT = "птицы", "風", "опыт 一", "έξοδος"
SETTINGS = dict(zip(TINY.split()[::2], TINY.split()[1::2], strict=True))
KEYWORDS = {flag[2:].replace("-", "_"): value for flag, value in SETTINGS.items()}
TRAIN = f"import pulse; pulse.train({NOISY!a}, {NOISE!a}, exp={EXP!a}, report=True, **{KEYWORDS})"
HOLD = """
import pathlib, sys, time
from pulse.inference.claims import scratch_for
with scratch_for(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    time.sleep(600)
"""
PIPE = """
import subprocess, sys
command = [sys.executable, "-m", "pulse", "enhance", "--model", sys.argv[1], "-", "-"]
done = subprocess.run(command, input=open(sys.argv[2], "rb").read(), stdout=subprocess.PIPE)
open("piped.wav", "wb").write(done.stdout)
sys.exit(done.returncode)
"""


class Python(subprocess.Popen):
    """Its output is never read to the end, since Wine's own services keep the pipe open."""

    def __init__(self, *arguments):
        settings = {
            "WINEPREFIX": str(WINE / "prefix"),
            "WINEDEBUG": "-all",
            # Wine's own C runtime lacks functions that numpy needs, and it has no CPU affinity.
            "WINEDLLOVERRIDES": "mscoree,mshtml=;ucrtbase=n",
            "KMP_AFFINITY": "disabled",
            "PYTHONPATH": f"Z:{ROOT}",
            "LC_ALL": "C.UTF-8",
        }
        super().__init__(
            ["wine", WINE / "python/python.exe", *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | settings,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        os.set_blocking(self.stdout.fileno(), False)
        self._said = b""

    @property
    def said(self):
        self._said += self.stdout.read() or b""
        return self._said.decode(errors="replace")

    def run_until(self, condition):
        wait_until(lambda: condition() or self.poll() is not None, 600, 0.05)
        assert self.poll() is None, self.said

    def ends_with(self, status):
        assert self.wait(600) == status and "Traceback" not in self.said, self.said
        return self.said


@pytest.fixture
def python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    started = []

    def start(*arguments):
        started.append(Python(*arguments))
        return started[-1]

    yield start
    for process in started:
        with process, suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def write_recordings():
    for index, name in enumerate(NAMES):
        write(Path(NOISY, f"{name}.wav"), calls(4, index) + noise(4, index))
        write(Path(NOISE, f"{name}.flac"), 0.5 * noise(4, 100 + index), subtype="PCM_16")


def test_only_the_launchers_use_what_windows_lacks():
    lacking = re.compile(
        r"^import (fcntl|resource)|signal\.SIG(USR|KILL|PIPE|HUP)|os\.(killpg|pwrite)|preexec",
        re.MULTILINE,
    )
    users = {p.stem for p in ROOT.glob("pulse/**/*.py") if lacking.search(p.read_text("utf-8"))}
    assert users <= {*"jobs kaldi local ranks slurm processes rehearsal site_check".split()}


@pytest.mark.slow
@needs_wine
def test_training_is_interrupted_and_resumes(python):
    write_recordings()
    log = Path(EXP, "log/train.log")

    def count(text):
        return log.read_text("utf-8", "replace").count(text) if log.exists() else 0

    caller = python("-c", TRAIN)
    caller.run_until(lambda: count("teacher step 1/"))
    caller.send_signal(signal.SIGINT)  # Wine makes a Ctrl-C of it.
    assert caller.wait(600) and "KeyboardInterrupt" in caller.said and count("Saved at") == 1

    data = "--noisy", NOISY, "--noise", NOISE, "--exp", EXP
    command = python("-m", "pulse", "learn", *data, *TINY.split())
    command.run_until(lambda: count("Resuming at"))
    command.send_signal(signal.SIGINT)
    assert "run the same command" in command.ends_with(75) and count("Saved at") == 2

    python("-c", TRAIN).ends_with(0)
    assert count("Resuming at") == 2 and Path(EXP, "report.html").exists()
    assert np.isfinite(Enhancer(Path(EXP, "model.pt"))(noise(1), RATE)).all()
    assert not [path for path in Path(EXP).rglob("*.scp") if b"\r" in path.read_bytes()]


@pytest.mark.slow
@needs_wine
@pytest.mark.skipif(usable_cpus() < 2, reason="needs two cores")
def test_a_folder_is_enhanced_on_all_cores_and_resumes(python, model):
    write_recordings()
    first, *others = outputs = [Path(OUT, f"{name}.wav") for name in sorted(NAMES)]
    holder = python("-c", HOLD, first)
    holder.run_until(lambda: "held" in holder.said)
    enhance = "-m", "pulse", "enhance", "--model", model, NOISY, OUT, "--labels", "audacity"

    # One worker waits for the first file, so another must do the rest.
    run = python(*enhance)
    run.run_until(lambda: "Waiting" in run.said and all(map(Path.exists, others)))
    os.killpg(run.pid, signal.SIGINT)
    run.ends_with(130)
    assert not first.exists() and len(list(Path(OUT).glob(".*"))) == 1
    holder.kill()

    assert "3 files were finished by an earlier run" in python(*enhance).ends_with(0)
    assert not list(Path(OUT).glob(".*")) and not list(Path(OUT).glob("*~"))
    for path in outputs:
        expected = Enhancer(model)(soundfile.read(Path(NOISY, path.name))[0], RATE)
        assert np.abs(soundfile.read(path)[0] - expected).max() < 1e-4


@pytest.mark.slow
@needs_wine
def test_the_other_commands(python, model):
    def pulse(*arguments, status=0):
        return python("-m", "pulse", *arguments).ends_with(status)

    write_recordings()
    python("-c", PIPE, model, source := Path(NOISY, "лес.wav")).ends_with(0)
    assert soundfile.info("piped.wav").frames == 4 * RATE
    pulse("score", "--noisy", source, "--enhanced", "piped.wav", "--clean", source, "--out", OUT)
    assert json.loads(Path(OUT, "results.json").read_text())["clips"]
    pulse("detect", "--model", model, NOISY, "表.csv")
    assert "4 files were finished" in pulse("detect", "--model", model, NOISY, "表.csv")
    pulse("export", "--model", model, "モデル.onnx")
    assert Path("モデル.onnx").stat().st_size
    Path(NOISE, "壊れた.wav").write_text("not audio")
    said = pulse("validate", NOISE, status=1)
    assert "壊れた.wav: cannot be read" in said and "Usable: 4" in said
    assert "'pulse learn'" in pulse("new-recipe", "recipe", status=1)
