import io
import os
import signal
import struct
import subprocess
import threading

import numpy as np
import onnx
import onnxruntime
import pytest
import soundfile
import torch
from helpers import PULSE, RATE, calls, decibels, noise, write

from pulse import Enhancer, PulseError, PulseWarning
from pulse.audio.metadata import Metadata
from pulse.audio.wav_stream import WavStreamReader, WavStreamWriter
from pulse.audio.writer import Encoding
from pulse.dsp.polyphase import Polyphase, quick_resample
from pulse.dsp.resample import resample
from pulse.inference.model import HARM_NET_PREFIX, Model, new_harm_net

NOISY = 0.5 * (calls(5) + noise(5))


def wav(audio, rate=RATE, subtype="PCM_16", size=None, kind="WAV"):
    soundfile.write(file := io.BytesIO(), audio, rate, subtype, format=kind)
    content = file.getvalue()
    if size is not None:
        place = content.index(b"data") + 4
        content = content[:place] + struct.pack("<I", size) + content[place + 4 :]
    return content


def samples_of(content):
    return soundfile.read(io.BytesIO(content), dtype="float32")[0]


def piped(model, **options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([*PULSE, "enhance", "--model", model, "-", "-"], **pipes | options)


@pytest.mark.parametrize("rates", [(48_000, RATE), (RATE, 44_100), (8000, RATE), (22_050, RATE)])
def test_the_quick_resampler_matches_torchaudio_whole_and_in_blocks(rates):
    audio, blocks = NOISY[:20_001], Polyphase(*rates)
    parts = [blocks(part) for part in np.split(audio, [0, 1, 2, 700, 701, 9000])]
    for output in (
        quick_resample(audio, *rates),
        np.concatenate([*parts, blocks(audio[:0], True)]),
    ):
        np.testing.assert_allclose(output, resample(audio, *rates), atol=2e-6)


@pytest.mark.parametrize(
    ("rate", "options"),
    [(RATE, {}), (44_100, {"max_attenuation_db": 6}), (48_000, {"keep_above_band": True})],
)
def test_blocks_of_any_size_give_the_offline_output(live_model, rate, options):
    enhancer, audio = Enhancer(live_model, **options), resample(NOISY, RATE, rate)
    audio = np.stack([audio, audio[::-1] * np.repeat([0, 1], len(audio) // 2)]).astype("f")
    stream, sizes = enhancer.live(rate, channels=2), [0, 1, 1, 287, 288, 5, 0, 3000, 17, 40_000]
    blocks = np.split(audio, np.cumsum(sizes), 1)
    outputs = [stream(block) for block in blocks]
    assert [output.shape for output in outputs] == [block.shape for block in blocks]
    output = np.concatenate([*outputs, stream.finish()], 1)
    assert stream.delay <= 0.04 * rate and not output[:, : stream.delay].any()
    np.testing.assert_allclose(output[:, stream.delay :], enhancer(audio, rate), atol=1e-4)
    assert decibels(output[:, stream.delay :] - audio, audio) > -30


@pytest.mark.parametrize("rate", [8000, 22_050, 44_100])
def test_the_delay_suffices_wherever_a_block_ends(live_model, rate):
    stream = Enhancer(live_model).live(rate)
    assert all(len(stream(np.zeros(1, "f"))) == 1 for _ in range(rate // 5))


@pytest.mark.parametrize("rate", [RATE, 48_000])
@pytest.mark.parametrize("change", [20_000, 20_159, 20_160])
def test_a_change_reaches_back_no_further_than_the_delay(live_model, rate, change):
    enhancer, changed = Enhancer(live_model), NOISY.copy()
    changed[change:] = 30 * noise(5, 3)[change:]
    difference = np.abs(enhancer(changed, rate) - enhancer(NOISY, rate))
    assert difference[: change - enhancer.live(rate).delay].max() < 1e-6
    assert difference[:change].max() > 1e-4


def test_misuse_of_a_stream_is_named(live_model, model):
    with pytest.raises(PulseError, match=r"pulse_live\.yaml"):
        Enhancer(model).live(RATE)
    stream = Enhancer(live_model).live(RATE)
    with pytest.raises(PulseError, match="shape"):
        stream(np.zeros((2, 100)))
    assert stream(torch.zeros(7)).shape == (7,) and stream.finish().shape == (stream.delay,)
    with pytest.raises(PulseError, match="has finished"):
        stream(NOISY)


def test_the_onnx_graph_carries_its_state(pulse, live_model, tmp_path):
    assert pulse("export", "--model", live_model, tmp_path / "a.onnx")[0] == 0
    facts = {entry.key: entry.value for entry in onnx.load(tmp_path / "a.onnx").metadata_props}
    hop, state = int(facts["hop_length"]), np.zeros((1, int(facts["state_size"])), "f")
    session, outputs = onnxruntime.InferenceSession(tmp_path / "a.onnx"), []
    for block in np.split(NOISY[None, : 200 * hop], hop * np.array([1, 2, 3, 10, 150]), 1):
        enhanced, state = session.run(None, {"audio": block, "state": state})
        outputs.append(enhanced[0])
    expected = Enhancer(live_model)(NOISY, RATE)[: 199 * hop]
    np.testing.assert_allclose(np.concatenate(outputs)[hop:], expected, atol=1e-4)


def test_a_pipe_answers_before_its_input_ends(live_model):
    content = wav(NOISY, subtype="FLOAT", size=0x7FFFF000)
    with piped(live_model) as process:
        (watchdog := threading.Timer(120, process.kill)).start()
        process.stdin.write(content[:40_001])
        process.stdin.flush()
        early = process.stdout.read(35_000)
        watchdog.cancel()
        feeder = threading.Thread(target=feed, args=(process.stdin, content[40_001:]))
        feeder.start()
        output = early + process.stdout.read()
    assert process.returncode == 0 and b"Enhanced by PULSE" in early
    np.testing.assert_allclose(samples_of(output), Enhancer(live_model)(NOISY, RATE), atol=1e-4)


def feed(pipe, content):
    with pipe:
        pipe.write(content)


def test_a_closed_pipe_ends_it_quietly(live_model):
    reader, writer = os.pipe()
    os.close(reader)
    process = piped(live_model, stdout=writer)
    os.close(writer)
    assert process.communicate(wav(NOISY))[1] == b""
    assert process.returncode == 128 + signal.SIGPIPE


def test_a_pipe_names_the_time_of_a_sound_that_was_removed(live_model, tmp_path):
    eraser = Model.load(live_model)
    harm_net = new_harm_net(eraser.settings)
    # A bias, and a gain on the height above the floor: the harm net keeps what stands far out.
    for net, terms in ((eraser.net, [20, 0, 0]), (harm_net, [30, -15, 0])):
        net.head.weight.data[:] = 0
        net.head.bias.data.view(-1, 3)[:] = torch.tensor(terms)
    eraser.extras = {HARM_NET_PREFIX + name: value for name, value in harm_net.state_dict().items()}
    eraser.save(tmp_path / "eraser.pt")
    audio = 0.001 * np.random.default_rng(0).standard_normal(45 * RATE)
    audio[40 * RATE : 41 * RATE] += calls(1, 3)
    messages = piped(tmp_path / "eraser.pt").communicate(wav(audio))[1].decode()
    (line,) = [line for line in messages.splitlines() if "unlike the model's noise at" in line]
    assert 39 < float(line.split()[-4]) < float(line.split()[-2]) < 42


PART, TAGS = NOISY[:4001], b"LIST\x04\0\0\0INFO"


@pytest.mark.parametrize(
    ("content", "copies", "fault"),
    [
        *((wav(PART, subtype=name), 1, "") for name in ("PCM_U8", "ULAW", "PCM_24", "DOUBLE")),
        *((wav(PART, size=size), 1, "") for size in (0, 0x7FFFF000, 0xFFFFFFFF)),
        (wav(PART, kind="WAVEX") + TAGS, 1, ""),
        (wav(PART, subtype="PCM_24") + TAGS + wav(PART, subtype="PCM_24"), 2, ""),
        (wav(PART, size=1000), 1, "too short a length"),
        (wav(PART, size=100_000), 1, "cut short"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_stream_is_read_whole_whatever_its_header_says(content, copies, fault):
    reader = WavStreamReader("-", io.BufferedReader(io.BytesIO(content)))
    samples = np.concatenate(list(reader.blocks()))[:, 0]
    np.testing.assert_allclose(samples, np.tile(PART, copies), atol=0.01)
    assert [fault in told for told in reader.faults] == [True] * bool(fault)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (wav(PART)[:30], "no whole WAV header"),
        (wav(PART, subtype="IMA_ADPCM"), "cannot be read live"),
        (wav(PART) + wav(PART, 8000), "another format"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_stream_that_cannot_be_read_is_refused(content, cause):
    with pytest.raises(PulseError, match=cause):
        list(WavStreamReader("-", io.BufferedReader(io.BytesIO(content))).blocks())


@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e30, 1e4])
def test_a_corrupt_sample_does_not_end_a_stream(value):
    content = wav(np.concatenate([PART, [value], PART]), subtype="FLOAT")
    reader = WavStreamReader("-", io.BufferedReader(io.BytesIO(content)))
    samples = np.concatenate(list(reader.blocks()))[:, 0]
    assert np.array_equal(samples, [*PART, 0, *PART]) and reader.mender.corrupt_samples == 1


def test_a_corrupt_sample_in_a_block_is_read_as_zero(live_model):
    def streamed(value):
        audio, stream = NOISY[:RATE].copy(), Enhancer(live_model).live(RATE)
        audio[4000] = value
        return np.concatenate([stream(block) for block in np.array_split(audio, 50)])

    with pytest.warns(PulseWarning, match="first at 0.25 s"):
        assert np.array_equal(streamed(1e30), streamed(0))


def test_a_stream_into_a_file_gets_its_length_and_tags(tmp_path):
    with (tmp_path / "a.wav").open("wb") as file:
        writer = WavStreamWriter(file, RATE, 1, Encoding("WAV", "PCM_16"))
        writer.start(Metadata({"artist": "site 4"}), "Enhanced")
        writer.write(np.array([[0.5], [1.5], [-2]], "f"))
        writer.finish()
    content = (tmp_path / "a.wav").read_bytes()
    assert content[4:8] == struct.pack("<I", len(content) - 8) and content[-10:-6] == b"\6\0\0\0"
    assert np.allclose(samples_of(content), [0.5, 1, -1], atol=1e-4) and writer.clipped == 2
    assert soundfile.SoundFile(tmp_path / "a.wav").artist == "site 4"


def test_what_is_no_wav_is_enhanced_once_it_has_come(live_model, tmp_path):
    source = write(tmp_path / "a.flac", NOISY, RATE, "PCM_24")
    output, messages = piped(live_model).communicate(source.read_bytes())
    assert b"not WAV" in messages
    np.testing.assert_allclose(samples_of(output), Enhancer(live_model)(NOISY, RATE), atol=1e-4)
