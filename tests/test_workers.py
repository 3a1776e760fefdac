import os
import signal
from pathlib import Path

import psutil
import pytest
from helpers import calls, noise, write

from pulse.inference.file_enhancer import Outcome, enhance_all
from pulse.inference.outputs import Target

TARGETS = [Target(Path(f"{index}.wav"), Path("out.wav")) for index in range(5)]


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


def test_a_worker_that_is_killed_fails_only_its_file():
    def enhance(target, advance):
        advance(0.5)
        if target in TARGETS[1:3]:
            os.kill(os.getpid(), signal.SIGKILL)
        return Outcome(os.getpid())

    outcomes = enhance_all(enhance, TARGETS, 2, (shown := []).append)
    assert [bool(outcome.error) for outcome in outcomes] == [False, True, True, False, False]
    assert str(outcomes[1].error).startswith("1.wav: its worker ended: killed by SIGKILL")
    assert shown == sorted(shown) and shown[0] == 0.5 and shown[-1] == 5


def test_an_interruption_leaves_no_worker():
    def enhance(target, advance):
        advance(0.5)
        signal.pause()

    def interrupt(done):
        raise KeyboardInterrupt

    before = psutil.Process().children()
    with pytest.raises(KeyboardInterrupt):
        enhance_all(enhance, TARGETS, 2, interrupt)
    assert psutil.Process().children() == before
