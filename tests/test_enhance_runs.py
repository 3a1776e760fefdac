"""`pulse enhance` when it is stopped or run twice, and what its files and refusals say."""

import os
import re
import resource
import signal
import struct
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
import torch
from helpers import PULSE, RATE, calls, noise, settings, wait_until, write
from media import chunk, encoded, pcm16

from pulse.audio.reader import open_audio
from pulse.inference.claims import claiming, scratch_for
from pulse.inference.file_enhancer import FileEnhancer
from pulse.inference.model import Model
from pulse.inference.output_files import OutputFile, job_of
from pulse.io.files import replacing
from pulse.nets import build_net

NOISY = 0.3 * (calls(0.5) + noise(0.5))
PCM, AMBISONIC = "0100000000001000800000aa00389b71", "010000002107d3118644c8c1ca000000"


@pytest.fixture(scope="module")
def untrained(tmp_path_factory):
    torch.manual_seed(0)
    Model(build_net(settings()), settings()).save(path := tmp_path_factory.mktemp("m") / "m.pt")
    return path


@pytest.fixture
def enhance(pulse, untrained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pulse.bin.enhance.usable_cpus", lambda: 1)

    def call(*arguments, status=0):
        found, _, messages = pulse("enhance", "--model", untrained, *arguments)
        assert found == status, messages
        return messages

    return call


def folder_of(*names):
    for name in names:
        write(Path(f"in/{name}.wav"), NOISY, subtype="PCM_16")


INTERRUPTED_IN_A_CALLBACK = """
import os, signal, sys
import pulse.bin.enhance
from pulse.bin.main import main
from pulse.inference.output_files import _Sink
signal.signal(signal.SIGINT, signal.default_int_handler)
pulse.bin.enhance.usable_cpus = lambda: int(sys.argv[1])
parent, write = os.getpid(), _Sink.write
def interrupted(*arguments):
    os.kill(parent, signal.SIGINT)
    if os.getpid() != parent:  # A worker that misses its signal.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        signal.pause()
    return write(*arguments)
_Sink.write = interrupted
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("workers", ["1", "2"])
def test_ctrl_c_in_a_callback_stops_the_run_and_leaves_nothing(enhance, untrained, workers):
    folder_of("a", "b")
    script = [sys.executable, "-c", INTERRUPTED_IN_A_CALLBACK, workers]
    command = [*script, "enhance", "--model", untrained, "in", "out"]
    done = subprocess.run(command, capture_output=True, timeout=120)
    assert (done.returncode, done.stderr, os.listdir("out")) == (130, b"", [])


@pytest.mark.slow
def test_a_run_waits_for_an_output_that_another_is_writing_and_keeps_it(enhance, untrained):
    folder_of("a")
    enhance("in", "done")
    with scratch_for(Path("out/a.wav")):
        command = [*PULSE, "enhance", "--model", untrained, "in", "out"]
        process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        wait_until(lambda: "Waiting" in process.stderr.readline())
        os.rename("done/a.wav", "out/a.wav")
    assert "finished by an earlier run" in process.communicate(timeout=120)[1]


def test_scratch_files_of_dead_runs_go_and_those_of_live_ones_stay(enhance):
    folder_of("a")
    with scratch_for(Path("out/live.wav")) as live:
        for name in ("out/a.wav", "out/gone.wav"):
            with scratch_for(Path(name)) as dead:
                pass
            Path(dead.name).write_bytes(bytes(100_000))
        enhance("in", "out")
        assert sorted(os.listdir("out")) == [Path(live.name).name, "a.wav"]


def test_half_written_labels_of_a_dead_run_go(enhance):
    folder_of("a")
    with replacing(Path("out/a.labels.txt")) as temporary:
        temporary.touch()
    temporary.with_name(re.sub(r"\d+-\d+", "1-1", temporary.name)).touch()
    enhance("in", "out", "--labels", "audacity")
    assert not list(Path("out").glob(".*"))


def test_a_folder_is_shared_only_by_runs_that_are_alike(enhance, monkeypatch):
    folder_of("a")
    Path("wav.scp").write_text("a in/a.wav\n")
    keys = []
    monkeypatch.setattr(
        "pulse.bin.enhance.claiming", lambda *given: keys.append(given[2]) or claiming(*given)
    )
    enhance("wav.scp", "first")
    with claiming([], [Path("out")], keys[0]):
        assert "another run is filling" in enhance("wav.scp", "out", "--mask", "binary", status=1)
        assert not Path("out/a.wav").exists()
        enhance("wav.scp", "out")


def test_a_failure_is_named_before_the_next_file_starts(enhance, monkeypatch, capsys):
    folder_of("b")
    Path("in/a.wav").write_text("not audio")
    said = []
    monkeypatch.setattr(FileEnhancer, "_enhance", lambda *_: said.append(capsys.readouterr().err))
    enhance("in", "out", status=1)
    assert "a.wav: cannot be read" in said[0]


def test_outputs_that_a_changed_run_does_not_make_again_are_named(enhance):
    folder_of("a", "b", "c")
    enhance("in", "out")
    Path("in/a.wav").write_text("not audio")
    Path("in/b.wav").unlink()
    messages = enhance("in", "out", "--mask", "binary", status=1)
    assert "not made again: out/a.wav, out/b.wav\n" in messages


@pytest.mark.parametrize("suffix", ["wav", "flac", "rf64", "w64", "aiff", "caf"])
def test_the_samples_are_written_once(enhance, monkeypatch, suffix):
    folder_of("a")
    written, finish = [], OutputFile.finish
    monkeypatch.setattr(
        OutputFile,
        "finish",
        lambda file: written.append(os.stat(file._scratch.name)) or finish(file),
    )
    enhance("in/a.wav", out := f"b.{suffix}", "--max-attenuation-db", 0)
    assert os.path.samestat(written[0], os.stat(out)) and job_of(Path(out))
    assert np.array_equal(soundfile.read(out)[0], soundfile.read("in/a.wav")[0])


def test_a_write_that_fails_is_named_and_leaves_nothing(enhance):
    folder_of("a")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        messages = enhance("in", "out", status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert "out/a.wav: cannot be written: File too large" in messages and not os.listdir("out")


def test_a_triggered_recorders_marks_survive_and_are_told(enhance):
    mark = np.zeros(256)
    mark[:32] = [(1 if 1000 >> bit & 1 else -1) / 32768 for bit in range(32)]
    Path("T.WAV").write_bytes(encoded(np.concatenate([NOISY, mark, NOISY]), "WAV", "PCM_16"))
    assert "expand it first" in enhance("T.WAV", "b.wav")
    assert pcm16(mark) in Path("b.wav").read_bytes()
    with open_audio("T.WAV") as reader:
        reader.read(0, len(NOISY) + 100)
        assert not reader.warnings()
        reader.read(len(NOISY) + 100, reader.frames)
        assert reader.marks.starts == {len(NOISY)}


def write_extensible(channels, mask, guid):
    form = struct.pack(
        "<HHIIHHHH", 0xFFFE, channels, RATE, 2 * channels * RATE, 2 * channels, 16, 22, 16
    )
    layout = struct.pack("<I", mask) + bytes.fromhex(guid)
    data = chunk(b"data", pcm16(np.repeat(NOISY[:2000], channels)))
    Path("a.wav").write_bytes(chunk(b"RIFF", b"WAVE" + chunk(b"fmt ", form + layout) + data))
    return layout


@pytest.mark.parametrize(("channels", "mask", "guid"), [(4, 0x107, PCM), (4, 0, AMBISONIC)])
def test_the_layout_of_channels_survives_or_its_loss_is_told(enhance, channels, mask, guid):
    layout = write_extensible(channels, mask, guid)
    for name in ("b.wav", "b.rf64"):
        assert "layout" not in enhance("a.wav", name)
        assert layout in Path(name).read_bytes() and soundfile.read(name)[0].shape == (2000, 4)
    assert "layout of channels" in enhance("a.wav", "b.aiff")
    assert ("layout of channels" in enhance("a.wav", "b.flac")) == (guid == AMBISONIC)


def test_the_layout_of_channels_passes_through_flac(enhance):
    layout = write_extensible(4, 0x107, PCM)
    enhance("a.wav", "b.flac")
    enhance("b.flac", "c.wav")
    with av.open("b.flac") as media:
        assert media.streams.audio[0].layout.name == "4.0"
    assert layout in Path("c.wav").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("in loop", "loop: a link to loop"),
        ("in/a.wav dangling/b.wav", "dangling: a link to gone"),
        ("dangling out", "dangling: a link to gone"),
        ("in list.txt", "list.txt: is a file"),
        ("gone.scp out", "no such file"),
        ("list.txt b.wav", "it is text"),
        ("two.scp out", "several files"),
        ("command.scp out", "end it with '|'"),
        ("nine.wav b.flac", "FLAC cannot hold so many channels"),
        ("nine.wav b.mp3", "MP3 cannot hold 96000 Hz"),
        ("in out --device gpu", "no such device"),
    ],
)
def test_a_refusal_names_the_cause(enhance, arguments, cause):
    folder_of("a")
    write(Path("nine.wav"), np.zeros((10, 9)), 96_000)
    os.symlink("loop", "loop")
    os.symlink("gone", "dangling")
    lines = {"list.txt": "", "two.scp": "in/a.wav", "command.scp": "cat"}
    for name, start in lines.items():
        Path(name).write_text(f"a {start} in/a.wav\n")
    assert cause in enhance(*arguments.split(), status=1)


def test_settings_may_come_before_a_positional_argument(pulse, monkeypatch):
    seen = []
    monkeypatch.setattr("pulse.bin.prepare.run", seen.append)
    pulse("prepare", "--channel", "1", "--snr-low", "-5", "--noisy", "a", "data", "--seed=2")
    assert seen[0].out == Path("data")
    assert seen[0].settings_flags == ["--channel", "1", "--snr-low", "-5", "--seed=2"]
    assert "--verbose" in pulse("prepare", "--noisy", "a", "--verbose", "data")[2]
