import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import psutil
import pytest
from helpers import calls, noise, write

from pulse import PulseError
from pulse.resources import usable_cpus
from pulse.workers import for_each_file

FILES = [f"{index}.wav" for index in range(5)]


@pytest.fixture(params=["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def each_start_method(request, monkeypatch):
    """Windows and macOS spawn their workers."""
    monkeypatch.setattr("pulse.workers._START_METHOD", request.param)


def watch_progress(monkeypatch, update):
    @contextmanager
    def bar(**_):
        yield SimpleNamespace(n=0, update=update)

    monkeypatch.setattr("pulse.workers.progress_bar", bar)


@pytest.mark.usefixtures("each_start_method")
def test_two_cores_give_the_files_and_the_messages_of_one(pulse, model, tmp_path, monkeypatch):
    for index in range(4):
        source = write(tmp_path / f"in/{index}.wav", calls(2, index) + noise(2, index))
    source.write_bytes(source.read_bytes()[:50_000])
    (tmp_path / "in/bad.wav").write_text("not audio")
    runs = []
    for cores in (1, 2):
        monkeypatch.setattr("pulse.bin.enhance.usable_cpus", lambda cores=cores: cores)
        status, _, messages = pulse("enhance", "--model", model, tmp_path / "in", tmp_path / "out")
        folder = (tmp_path / "out").rename(tmp_path / str(cores))
        # What comes before the samples holds the time of writing.
        files = {path.name: path.read_bytes().partition(b"data")[2] for path in folder.iterdir()}
        runs.append((status, sorted(messages.splitlines()), files))
    assert runs[0] == runs[1] and len(files) == 4
    assert status == 1 and "3.wav: the file is cut short" in messages and "bad.wav" in messages


def test_a_worker_that_is_killed_fails_only_its_file(monkeypatch):
    def work(file, advance):
        advance(0.5)
        if file in FILES[1:3]:
            os.kill(os.getpid(), signal.SIGKILL)
        return usable_cpus()

    watch_progress(monkeypatch, (shown := []).append)
    first, *failures, fourth, fifth = for_each_file(work, FILES, 2)
    assert first == fourth == fifth == 1 and all(isinstance(f, PulseError) for f in failures)
    assert str(failures[0]).startswith("1.wav: its worker ended: killed by SIGKILL")
    assert shown == sorted(shown) and shown[0] == 0.5 and shown[-1] == 5


def test_an_interruption_leaves_no_worker(monkeypatch):
    def work(file, advance):
        advance(0.5)
        signal.pause()

    def interrupt(done):
        raise KeyboardInterrupt

    watch_progress(monkeypatch, interrupt)
    before = psutil.Process().children()
    with pytest.raises(KeyboardInterrupt):
        for_each_file(work, FILES, 2)
    assert psutil.Process().children() == before


def test_ctrl_c_in_a_worker_stops_the_run():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        for_each_file(lambda *_: signal.raise_signal(signal.SIGINT), FILES, 2)


ENDLESS = """
import os, sys, time
import pulse.workers
def work(file, advance):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(600)
if __name__ == "__main__":
    pulse.workers._START_METHOD = sys.argv[1]
    pulse.workers.for_each_file(work, "ab", 2)
"""


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_workers_end_with_a_parent_that_is_killed(tmp_path, start_method):
    (script := tmp_path / "endless.py").write_text(ENDLESS)
    with subprocess.Popen([sys.executable, script, start_method], stdout=subprocess.PIPE) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        parent.kill()
        # The pipe closes once no worker has it.
        parent.communicate(timeout=120)
    assert workers[0] != workers[1]
