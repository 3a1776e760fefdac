import io
import pickle
import subprocess
import sys
from pathlib import Path

import kaldi_native_io
import kaldiio
import numpy as np
import pytest
import scipy.io
import soundfile
from helpers import RATE, calls, decibels, noise, write
from media import encoded

from pulse import PulseError
from pulse.audio.folders import find_audio
from pulse.audio.reader import open_audio, read_audio
from pulse.audio.writer import choose_encoding
from pulse.data.clip_io import ExcerptReader
from pulse.dsp.resample import resample
from pulse.io.ark import read_record, write_ark

AUDIO = calls(3)
NOISY = 0.3 * (calls(0.5) + noise(0.5))


@pytest.mark.parametrize(
    ("container", "subtype", "error_db"),
    [
        ("WAV", "PCM_U8", -15),
        ("WAV", "PCM_16", -60),
        ("WAVEX", "PCM_24", -90),
        ("RF64", "PCM_32", -90),
        ("WAV", "DOUBLE", -90),
        ("FLAC", "PCM_16", -60),
        ("AIFF", "PCM_16", -60),
        ("NIST", "PCM_16", -60),
        ("OGG", "VORBIS", -15),
        ("MP3", "MPEG_LAYER_III", -15),
    ],
)
def test_formats_are_told_by_content_and_read_from_any_place(
    tmp_path, container, subtype, error_db
):
    path = write(tmp_path / "a.WAV", AUDIO, subtype=subtype, format=container)
    audio, rate = read_audio(path)
    assert rate == RATE
    assert decibels(audio[:, 0] - AUDIO, AUDIO) < error_db
    with open_audio(path) as reader:
        for start in (30_000, 5000, 9000, 12_000):
            excerpt = reader.read(start, start + 4000)
            assert np.allclose(excerpt, audio[start : start + 4000], atol=1e-5)
        assert not reader.cut_short


@pytest.mark.parametrize("size", [0, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_streaming_header_reads_in_full(tmp_path, size):
    content = bytearray(write(tmp_path / "a.wav", AUDIO, subtype="PCM_16").read_bytes())
    content[4:8] = content[40:44] = size.to_bytes(4, "little")
    (tmp_path / "a.wav").write_bytes(content)
    with open_audio(tmp_path / "a.wav") as reader:
        assert (sum(map(len, reader.blocks())), reader.cut_short) == (len(AUDIO), False)


@pytest.mark.parametrize("container", ["WAV", "FLAC", "RF64", "W64", "AIFF", "AU", "NIST"])
def test_a_cut_off_file_is_read_as_far_as_it_goes(tmp_path, container):
    path = write(tmp_path / "a", AUDIO, subtype="PCM_16", format=container)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with open_audio(path) as reader:
        audio = np.concatenate(list(reader.blocks()))[:, 0]
        assert reader.cut_short
    assert 0.2 * len(AUDIO) < len(audio) < 0.8 * len(AUDIO)
    assert np.allclose(audio, AUDIO[: len(audio)], atol=1e-4)


def test_rate_and_channels_have_limits(tmp_path):
    for path in (
        write(tmp_path / "a.wav", AUDIO, 3_000_000),
        write(tmp_path / "b.wav", np.ones((9, 300))),
    ):
        with pytest.raises(PulseError, match="past the limit"):
            read_audio(path)


def test_a_file_name_is_never_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = write(tmp_path / "a; touch ran |", AUDIO, format="WAV")
    assert np.array_equal(read_audio(path)[0][:, 0], AUDIO)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("rate", [8000, 44_100, 44_101, 384_000])
def test_excerpts_equal_the_resampled_whole(tmp_path, rate):
    audio = np.random.default_rng(0).normal(size=2 * rate).astype(np.float32)
    path, reader = str(write(tmp_path / "a.wav", audio, rate)), ExcerptReader(RATE)
    whole = resample(audio, rate, RATE)
    assert np.allclose(reader.read(path, 17_001, 20_000), whole[17_001:20_000], atol=1e-4)


@pytest.mark.parametrize(
    ("gains", "hiss", "channel"),
    [
        ((1, -1), 0.001, 0),
        ((1, -1), 0.1, 0),
        ((-0.5, 1), 0.001, 1),
        ((1, -1, 1, -1), 0.01, 0),
        ((1, 1), 0.1, None),
        ((1, 0), 0.001, None),
        ((0, 0), 0.1, None),
    ],
)
def test_channels_are_averaged_unless_they_cancel(tmp_path, gains, hiss, channel):
    clean = AUDIO[:, None] * gains
    noisy = clean + np.random.default_rng(0).normal(0, hiss, clean.shape)
    paths = [str(write(tmp_path / f"{n}.wav", x)) for n, x in enumerate((noisy, clean))]
    reader = ExcerptReader(RATE)
    for found, given in zip(reader.read_alike(paths, 0, len(AUDIO)), (noisy, clean), strict=True):
        assert np.allclose(
            found, given.mean(1) if channel is None else given[:, channel], atol=1e-6
        )
    assert bool(reader.cancelling) == (channel is not None)


def test_names_get_distinct_plain_ids_and_other_files_are_passed_over(tmp_path):
    names = ["a/x.wav", "b/x.wav", "a b.wav", "a_b.WAV", "a_b.flac", "-é鳥 '$(x);.wav", "1_2.wav"]
    for name in names:
        write(tmp_path / name, AUDIO[:10], format="WAV")
    for name in (".DS_Store", "._x.wav", "notes.txt"):
        (tmp_path / name).write_text("not audio")
    found = find_audio(tmp_path)
    assert sorted(found.values()) == sorted(tmp_path / name for name in names)
    assert not any(set(key) & set(" '$;/") or key.startswith("-") for key in found)


def test_arks_open_in_kaldi_native_io(tmp_path):
    matrices = {"a": np.eye(3, dtype=np.float32), "鳥": np.ones((2, 4), np.float32)}
    locations = write_ark(tmp_path / "a.ark", matrices.items())
    with kaldi_native_io.SequentialFloatMatrixReader(f"ark:{tmp_path}/a.ark") as reader:
        assert {key: value.tolist() for key, value in reader} == {
            key: value.tolist() for key, value in matrices.items()
        }
    assert np.array_equal(read_record(locations["鳥"]), matrices["鳥"])


@pytest.mark.parametrize("options", [{"text": True}, {"compression_method": 2}])
def test_text_and_compressed_arks_open(tmp_path, options):
    matrix = np.linspace(0, 1, 60, dtype=np.float32).reshape(12, 5)
    kaldiio.save_ark(str(tmp_path / "a.ark"), {"a": matrix}, **options)
    assert np.allclose(read_record(f"{tmp_path}/a.ark:2"), matrix, atol=0.01)


def test_a_pickled_record_is_refused(tmp_path):
    (tmp_path / "a.ark").write_bytes(b"a PKL" + pickle.dumps([1]))
    with pytest.raises(PulseError, match="pickled"):
        read_record(f"{tmp_path}/a.ark:2")


def test_wav_files_that_other_programs_wrote(pulse, need):
    paths = sorted(Path(scipy.io.__file__).parent.glob("tests/data/*.wav"))
    need(len(paths) > 15, "SciPy is installed without its test data")
    refused = ("no-data", "incomplete-chunk", "36bit", "45bit", "53bit", "S-64bit")
    for path in paths:
        if any(word in path.name for word in refused):
            with pytest.raises(PulseError, match=path.name):
                read_audio(path)
        else:
            expected = soundfile.read(path, dtype="float32", always_2d=True)[0]
            assert np.array_equal(read_audio(path)[0], expected), path.name
            assert ("cut short" in pulse("validate", path)[2]) == ("early-eof" in path.name)


@pytest.mark.parametrize("mode", ["ark", "ark,t"])
def test_arks_that_kaldis_own_code_wrote(tmp_path, mode):
    matrix = np.linspace(0, 1, 60, dtype=np.float32).reshape(12, 5)
    with kaldi_native_io.FloatMatrixWriter(f"{mode}:{tmp_path}/a.ark") as writer:
        writer.write("a", matrix)
    assert np.allclose(read_record(f"{tmp_path}/a.ark:2"), matrix)


@pytest.mark.parametrize(
    ("scale", "value"), [(1, 1e30), (1, -500), (0.01, 9), (2**15, 1e9), (2**31, 3e38)]
)
def test_a_corrupt_sample_is_read_as_zero_and_sound_at_any_scale_is_not(tmp_path, scale, value):
    sound = np.concatenate([np.zeros(500, "f"), scale * NOISY])
    with open_audio(write(tmp_path / "a.wav", sound)) as reader:
        parts = [reader.read(0, 501), reader.read(501, len(sound))]
        assert np.array_equal(np.concatenate(parts)[:, 0], sound) and not reader.warnings()
    sound[4000] = value
    with open_audio(write(tmp_path / "a.wav", sound)) as reader:
        sound[4000] = 0
        assert np.array_equal(reader.read(3000, 4001)[:, 0], sound[3000:4001])
        assert "first at 0.25 s" in reader.warnings()[0]


def test_a_wav_file_becomes_rf64_only_if_it_must():
    formats = [choose_encoding("a.wav", kind, 2 * 10**9).format for kind in ("PCM_16", "PCM_24")]
    assert formats == ["WAV", "RF64"]


@pytest.mark.parametrize("form", ["WAV PCM_U8", "WAV PCM_24", "WAV FLOAT", "FLAC PCM_16"])
def test_audio_in_an_ark_is_read_as_its_file_is(tmp_path, form):
    first, second = (encoded(audio, *form.split()) for audio in (NOISY[:4001], NOISY[::-1]))
    (tmp_path / "a.ark").write_bytes(b"a " + first + b"b " + second)
    for offset, content in ((2, first), (4 + len(first), second)):
        expected = soundfile.read(io.BytesIO(content), dtype="float32", always_2d=True)[0]
        assert np.array_equal(read_audio(f"{tmp_path}/a.ark:{offset}")[0], expected)


def test_espnets_audio_records_are_read(tmp_path):
    records = {"a": (NOISY, RATE), "b": (NOISY, RATE)}
    kaldiio.save_ark(str(tmp_path / "a.ark"), records, write_function="soundfile")
    assert np.allclose(read_audio(f"{tmp_path}/a.ark:2")[0][:, 0], NOISY, atol=1e-4)


def test_an_ark_opens_with_assertions_off(tmp_path):
    location = write_ark(tmp_path / "a.ark", [("a", np.eye(3))])["a"]
    script = f"from pulse.io.ark import read_record; print(read_record({location!r}).sum())"
    assert subprocess.check_output([sys.executable, "-O", "-c", script]).strip() == b"3.0"
