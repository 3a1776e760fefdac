"""What the person who started training sees of it."""

import fcntl
import io
import itertools
import logging
import os
import pty
import re
import struct
import subprocess
import termios
import time
from contextlib import suppress
from importlib.util import find_spec
from types import SimpleNamespace

import pytest
import soundfile
import torch
from helpers import TINY

from pulse.io.files import read_json
from pulse.launch.process_group import idle_gpu_warning
from pulse.progress import RUN_STEPS, TERMINAL, Forecast, Relay

# In place of training. It ends only when its lines have been seen.
JOB = """\
if [[ $1 == train && $* != *--cmd=* ]]; then
    printf 'Expected time: 9 days\\npu step 1/9: loss 1\\n'
    for _ in {1..300}; do [ -e seen ] && exit 75; sleep 0.1; done
    exit 1
fi
"""


def test_news_is_relayed_at_once_and_steps_now_and_then(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("pulse"), "propagate", True)
    monkeypatch.setattr(logging.getLogger("pulse"), "handlers", [])
    caplog.set_level(logging.INFO, "pulse")
    (log := tmp_path / "train.log").write_text("Expected time: of an earlier run\n")
    relay = Relay(log)

    def shown(text, seconds, mode="a"):
        with log.open(mode) as stream:
            stream.write(text)
        caplog.clear()
        with monkeypatch.context() as patch:
            patch.setattr(time, "monotonic", lambda: seconds)
            relay.poll()
        return caplog.messages

    assert shown("# Started\npu step 1/9: a\nWARNING: Expected", 0) == ["pu step 1/9: a"]
    assert shown(" time: days\npu step 2/9: b\n", 1) == ["Expected time: days"]
    assert caplog.records[0].levelname == "WARNING"
    assert shown("pu step 3/9: c\n", 2) == []
    assert shown("", 31) == ["pu step 3/9: c"]
    assert shown("Expected time: 1 h\n" + "#\n" * 99, 32, mode="w") == ["Expected time: 1 h"]


@pytest.mark.slow
@pytest.mark.parametrize("channel", [os.pipe, pty.openpty])
def test_run_sh_shows_the_expected_time_while_training_runs(recipe, corpus, channel):
    options = ("--tag", "a", "--train-args", TINY)
    recipe.run_here(*corpus.options, *options, "--stop-stage", 2)
    first, rest = (recipe / "utils/pulse").read_text().split("\n", 1)
    (recipe / "utils/pulse").write_text(f"{first}\n{JOB}{rest}")
    (reader, writer), output = channel(), b""
    command = [recipe / "run.sh", *options, "--stage", "3"]
    with subprocess.Popen(command, stdout=writer, stderr=writer), suppress(OSError):
        os.close(writer)
        while block := os.read(reader, 4096):
            output += block
            if b"Expected time: 9 days" in output and b"pu step 1/9" in output:
                (recipe / "seen").touch()
    os.close(reader)
    assert b"interrupted and saved" in output, output


@pytest.mark.parametrize(
    ("seconds", "words"),
    [(6, "about 3 hours more, at 6 s a step"), (600, "about 14 days more.*pulse_cpu.yaml")],
)
def test_the_expected_time_is_said_once(seconds, words, monkeypatch):
    clock, lines = itertools.count(0, seconds), []
    monkeypatch.setattr("pulse.progress.time", SimpleNamespace(monotonic=clock.__next__))
    monkeypatch.setattr(
        "pulse.progress.logger.handle", lambda record: lines.append(record.getMessage())
    )
    monkeypatch.setattr("pulse.progress.logger.isEnabledFor", lambda level: True)
    forecast = Forecast(2000)
    for step in (0, 0, 1, 2, 3):
        forecast.update(step)
    assert len(lines) == 1 and re.search(f"^Expected time: {words}", lines[0])


def test_one_bar_covers_every_phase(copied, monkeypatch):
    reader, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    monkeypatch.setenv(TERMINAL, os.ttyname(terminal))
    flags = f"{TINY} --max-steps 2"
    log = copied.run_here("--tag", "b", "--stage", 1, "--stop-stage", 3, "--train-args", flags)
    shown = os.read(reader, 1 << 16).decode()
    os.close(reader), os.close(terminal)
    assert set(re.findall(r"\| \d+/(\d+) \[", shown)) == {"6"}
    assert re.search(r"student: 100%.* 6/6 \[[\d:]+<[\d:]+", shown)
    counts = [found.groups() for found in map(RUN_STEPS.search, log.splitlines()) if found]
    assert sorted(set(counts)) == [(str(step), "6") for step in range(1, 7)]


def test_tensorboard_gets_the_history_and_clips_to_hear(finished, need):
    need(find_spec("tensorboard"), "tensorboard is not installed")
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(finished / "exp/a/tensorboard")).Reload()
    history = read_json(finished / "exp/a/training.json")["history"]
    for key in ("loss", "valid_exchange"):
        lines = {x["step"]: x[key] for x in history if x["phase"] == "student" and key in x}
        assert {e.step: e.value for e in events.Scalars(f"student/{key}")} == pytest.approx(lines)
    assert "teacher/loss" in events.Tags()["scalars"]
    clip = events.Tags()["audio"][0].split("/")[0]
    noisy, enhanced, removed = (
        soundfile.read(io.BytesIO(events.Audio(f"{clip}/{kind}")[-1].encoded_audio_string))[0]
        for kind in ("noisy", "enhanced", "removed")
    )
    assert len(noisy) == 16_000 and removed.any()
    assert enhanced + removed == pytest.approx(noisy, abs=1e-3)


def test_training_on_the_cpu_says_that_a_gpu_is_idle(recipe, corpus, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    options = ("--stop-stage", 3, "--train-args", f"{TINY} --max-steps 1")
    assert "idle; set --ngpu to 2" in recipe.run_here(*corpus.options, *options)


def test_a_gpu_is_noticed_by_a_torch_without_cuda_unless_it_is_hidden(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    (tmp_path / "nvidiactl").touch()
    assert not idle_gpu_warning(tmp_path)
    (tmp_path / "nvidia0").touch()
    assert "TORCH=cu126" in idle_gpu_warning(tmp_path)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert not idle_gpu_warning(tmp_path)
