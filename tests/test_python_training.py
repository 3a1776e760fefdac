"""`pulse.train`: the model of run.sh, and a caller that is left as it was."""

import logging
import os
import random
import re
import runpy
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import soundfile
import torch
from helpers import RATE, ROOT, TINY, calls, noise, wait_until, weights

import pulse
from pulse import PulseError
from pulse.api.arguments import as_path
from pulse.audio.reader import read_audio
from pulse.data.recordings import read_input

KEYS = {key.replace("-", "_"): int(value) for key, value in re.findall(r"--(\S+) (\S+)", TINY)}


def process_state():
    return (
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)],
        (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()),
        (torch.get_num_threads(), threading.enumerate(), psutil.Process().children()),
        [(log.level, log.handlers[:]) for log in map(logging.getLogger, ("", "pulse"))],
        (os.getcwd(), dict(os.environ)),
    )


@pytest.mark.slow
def test_two_threads_each_give_the_model_of_run_sh(corpus, model, tmp_path, monkeypatch, capsys):
    # Were these passed on, each child would wait for a second rank.
    for name, value in {"WORLD_SIZE": 2, "RANK": 0, "SLURM_STEP_NUM_TASKS": 2}.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    monkeypatch.chdir(corpus.folder)
    folders = {"noisy": "noisy", "noise": "noise/", "test_noisy": "test-noisy"}
    lists = {name: sorted((corpus / name).iterdir(), reverse=True) for name in ("noisy", "noise")}
    before = process_state()
    with ThreadPoolExecutor(2) as pool:
        runs = [
            pool.submit(pulse.train, exp=tmp_path / tag, root=tmp_path, **data, **KEYS)
            for tag, data in (("folders", folders | {"report": True}), ("lists", lists))
        ]
    audio = calls(1, 77) + noise(1, 77)
    expected = pulse.Enhancer(model)(audio, RATE)
    for run in runs:
        assert np.abs(run.result()(audio, RATE) - expected).max() < 1e-5
    assert process_state() == before
    assert capsys.readouterr().err.count("student: 100%") >= 2
    assert (tmp_path / "folders/report.html").exists()


@pytest.mark.slow
def test_ctrl_c_saves_and_the_next_call_resumes(copied, finished):
    keys = KEYS | {"exp": copied / "exp/b", "root": copied.folder}

    def interrupt():
        wait_until(lambda: "teacher step 1/" in copied.log("b"))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    (copied / "exp/b").mkdir()
    (copied / "exp/a/data.json").rename(copied / "exp/b/data.json")
    # A shell starts a background job, as pytest may be, with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        pulse.train(**keys)
    assert "Saved at" in copied.log("b") and not (copied / "exp/b/model.pt").exists()
    pulse.train(**keys)
    assert "Resuming at" in copied.log("b")
    assert weights(copied / "exp/b/model.pt").equal(weights(finished / "exp/a/model.pt"))
    with pytest.raises(PulseError, match=r"seed was 0 and is now 1.*use a new exp="):
        pulse.train(**keys, seed=1)


@pytest.mark.slow
def test_the_command_gives_the_model_of_run_sh(pulse, corpus, model, tmp_path):
    command = "learn", "--exp", tmp_path, *corpus.options, "--conf", "default", *TINY.split()
    assert pulse(*command)[0] == 0
    assert weights(tmp_path / "model.pt").equal(weights(model))
    assert "student step 40/40" in (tmp_path / "log/train.log").read_text()
    assert "model.pt is up to date" in pulse("learn", "--exp", tmp_path, *TINY.split())[2]
    status, _, messages = pulse(*command, "--seed", 1)
    assert status == 1 and "use a new --exp" in messages


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "no data to learn from"),
        ("--noisy gone", "gone: no such folder"),
        ("--conf pulse_cpuu", "did you mean 'pulse_cpu'"),
        ("--stepz 5", "--stepz"),
    ],
)
def test_the_command_names_a_mistake(pulse, tmp_path, arguments, message):
    status, _, messages = pulse("learn", "--exp", tmp_path, *arguments.split())
    assert status == 1 and message in messages and messages.count("\n") == 1


@pytest.mark.slow
def test_training_saves_and_ends_when_its_caller_is_killed(copied):
    call = f"import pulse; pulse.train(exp='exp/a', root='.', **{KEYS | {'steps': 99_999}})"
    caller = subprocess.Popen([sys.executable, "-c", call], cwd=copied.folder)
    before = max(copied.folder.glob("exp/a/checkpoints/*.pt"))
    wait_until(lambda: "Resuming" in copied.log("a"))
    (child,) = psutil.Process(caller.pid).children()
    caller.kill()
    caller.wait()
    wait_until(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
    assert max(copied.folder.glob("exp/a/checkpoints/*.pt")) > before


@pytest.mark.slow
def test_the_documented_script_learns_from_arrays(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["script", "40"])
    runpy.run_path(ROOT / "docs/examples/train_in_python.py")
    assert float(re.search(r"fell by (\S+) dB", capsys.readouterr().out)[1]) > 3


def test_arrays_and_tensors_are_stored_whole_under_a_name_of_their_content(tmp_path):
    mono, stereo = noise(1), np.stack([3 * calls(1), noise(1)])
    folder = as_path("noisy", [mono, torch.from_numpy(stereo)], 8000, tmp_path)
    first, second = (read_audio(utterance.source) for utterance in read_input(folder))
    assert np.array_equal(first[0][:, 0], mono) and np.array_equal(second[0].T, stereo)
    assert soundfile.info(folder / "000001.wav").samplerate == 8000
    assert as_path("noisy", (mono.astype(float), stereo), 8000.0, tmp_path) == folder
    assert as_path("noisy", [mono, stereo], 16_000, tmp_path) != folder


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"stepz": 5}, "unknown key 'stepz'; did you mean 'steps'"),
        ({"prior": 1.5}, "prior: 1.5 must lie strictly between"),
        ({"steps": None}, "steps: 'None' is not a number"),
        ({"conf": "pulse_cpuu"}, "no such YAML; did you mean 'pulse_cpu'"),
        ({"conf": "pulse_cpu", "net": "compact"}, "patches need 'net: paper'"),
        ({"method": type("Mine", (), {"__module__": "__main__"})}, "top level of a .py file"),
        ({"ngpu": -1}, "ngpu: -1 must be at least 0"),
        ({"noisy": np.zeros(9)}, "arrays need rate="),
        ({"noisy": np.zeros(9, int), "rate": RATE}, "must hold floats"),
        ({"noisy": np.zeros((900, 2)), "rate": RATE}, r"\(channels, samples\)"),
        ({"noisy": [np.ones(9), np.full(9, np.nan)], "rate": RATE}, r"noisy\[1\]: holds NaN"),
        ({"noisy": []}, "the list is empty"),
        ({"noisy": ["gone.wav"]}, "gone.wav: no such file"),
        ({"noisy": "gone"}, "gone: no such folder"),
        ({"noisy": None}, "no data to learn from; give noisy=, with noise="),
        ({"exp": __file__}, "test_python_training.py"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_raises(corpus, tmp_path, keywords, message):
    usual = {"noisy": corpus / "noisy", "noise": corpus / "noise", "exp": tmp_path}
    with pytest.raises(PulseError, match=message):
        pulse.train(**usual | keywords)
