"""Files whose headers are wrong, and the formats of phones and cameras."""

import struct

import numpy as np
import pytest
import soundfile
from helpers import RATE, calls, decibels, noise, write
from media import chunk, encoded, filmed, pcm16, wav
from scipy.signal import correlate

from pulse import PulseError
from pulse.audio.folders import find_audio
from pulse.audio.reader import open_audio

FIRST, SECOND = (0.5 * (calls(3, seed) + 0.1 * noise(3, seed)) for seed in (0, 1))


@pytest.fixture
def read(tmp_path):
    """The first channel and the warnings. The length that the reader gives must be true."""

    def call(content):
        (tmp_path / "a").write_bytes(content)
        with open_audio(tmp_path / "a") as reader:
            audio = np.concatenate(list(reader.blocks()))
            assert reader.frames == len(audio)
            assert np.allclose(reader.read(5000, 6000), audio[5000:6000], atol=1e-5)
            return audio[:, 0], " ".join(reader.warnings())

    return call


def place_of(sound, audio):
    """The second at which `audio` holds `sound`."""
    start = int(correlate(audio, sound, "valid").argmax())
    assert np.corrcoef(audio[start : start + len(sound)], sound)[0, 1] > 0.9
    return start / RATE


@pytest.mark.parametrize("loud_first", [True, False])
def test_an_mp3_with_no_length_frame_is_read_to_its_end(read, loud_first):
    parts = [np.random.default_rng(0).normal(0, 0.2, RATE), np.zeros(8 * RATE)]
    audio = np.concatenate([*parts[:: 1 if loud_first else -1], FIRST])
    content = encoded(audio, "MP3", bitrate_mode="VARIABLE", compression_level=0)
    found, warnings = read(content[content.index(content[:2], content.index(b"Xing")) :])
    assert place_of(FIRST, found) == pytest.approx(9, abs=0.1) and not warnings


@pytest.mark.parametrize(
    "form", ["WAV", "RF64", "W64", "AIFF", "CAF", "FLAC", "MP3", "OGG VORBIS", "OGG OPUS", "m4a"]
)
def test_joined_files_are_read_whole(read, tmp_path, form):
    halves = [
        filmed(tmp_path / "a.m4a", half).read_bytes()
        if form == "m4a"
        else encoded(half, *form.split())
        for half in (FIRST, SECOND)
    ]
    audio, warnings = read(b"".join(halves))
    assert place_of(FIRST, audio) == 0 and not warnings
    assert place_of(SECOND, audio) == pytest.approx(3, abs=0.15 if form == "m4a" else 0)


@pytest.mark.parametrize(
    ("names", "codec"),
    [
        ("a.m4a b.mp4", "aac"),
        ("a.wma b.wma", "wmav2"),
        ("a.avi b.avi", "mp2"),
        ("a.flv b.flv", "aac"),
    ],
)
def test_joined_films_and_memos_are_read_whole(read, tmp_path, names, codec):
    halves = zip(names.split(), (FIRST, SECOND), strict=True)
    audio, _ = read(b"".join(filmed(tmp_path / n, x, codec).read_bytes() for n, x in halves))
    assert place_of(SECOND[RATE:-RATE], audio) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("container", ["FLAC", "AIFF", "MP3"])
def test_a_file_of_another_kind_is_read_after_a_wav_file(read, container):
    audio, warnings = read(wav(pcm16(FIRST)) + encoded(SECOND, container))
    assert place_of(SECOND, audio) == 3 and not warnings


@pytest.mark.parametrize(
    ("first", "second"), [("FLAC", "WAV"), ("OGG", "MP3"), ("MP3", "FLAC"), ("FLAC", "OGG")]
)
def test_a_file_of_another_kind_is_read_after_a_compressed_file(read, first, second):
    audio, warnings = read(encoded(FIRST, first) + encoded(SECOND, second))
    assert place_of(SECOND, audio) == 3 and not warnings


def test_flac_in_ogg_is_one_file(read, tmp_path):
    audio, warnings = read(filmed(tmp_path / "a.oga", FIRST, "flac").read_bytes())
    assert np.allclose(audio, FIRST, atol=1e-4) and not warnings


def test_a_file_that_is_joined_to_a_broken_one_keeps_its_bytes_in_step(read):
    first, second = (encoded(half, "WAV", "PCM_24") for half in (FIRST, SECOND))
    audio, warnings = read(first[: -3 * RATE + 1] + second)
    assert place_of(SECOND, audio) == 2 and "cut short" in warnings


@pytest.mark.parametrize("before", [bytes(461), b"LIST\n\0\0\0INFOICMT\6\0\0\0notes\0"])
def test_samples_are_found_past_a_broken_chunk(read, before):
    assert np.allclose(read(wav(pcm16(FIRST), before=before))[0], FIRST, atol=1e-4)


def test_tags_between_joined_mp3_files_are_no_damage(read):
    tag = b"ID3\4\0\0\0\0\4\0" + bytes(512)
    audio, warnings = read(
        b"".join(tag + encoded(half, "MP3") + b"TAG" + bytes(125) for half in (FIRST, SECOND))
    )
    assert place_of(SECOND, audio) == 3 and not warnings


@pytest.mark.parametrize("container", ["WAV", "FLAC", "OGG"])
def test_a_joined_file_of_another_rate_is_converted_and_told(read, container):
    stereo = np.repeat(np.stack([SECOND, SECOND], 1), 2, axis=0)
    audio, warnings = read(encoded(FIRST, container) + encoded(stereo, container, rate=2 * RATE))
    assert len(audio) == pytest.approx(6 * RATE, abs=200) and "32000 Hz" in warnings


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64", "W64", "AIFF", "CAF", "AU", "NIST"])
@pytest.mark.parametrize("saved", [0, RATE])
def test_a_recorder_that_lost_power_loses_no_audio(read, tmp_path, container, saved):
    whole, stale = (encoded(part, container, "PCM_16") for part in (FIRST, FIRST[:saved]))
    header = len(whole) - 2 * len(FIRST)
    audio, _ = read(stale[:header] + whole[header:])
    assert np.allclose(audio, FIRST, atol=1e-4)


def test_a_stale_length_is_told(read):
    assert "too short a length" in read(wav(pcm16(FIRST)) + pcm16(SECOND))[1]


@pytest.mark.parametrize("count", [0, 1000])
def test_a_flac_file_outlasts_its_header(read, count):
    content = bytearray(encoded(FIRST, "FLAC"))
    content[22:26] = count.to_bytes(4, "big")
    assert np.allclose(read(content)[0], FIRST, atol=1e-4)


@pytest.mark.slow
def test_a_wav_file_past_4_gib_outlasts_its_header(tmp_path):
    with (tmp_path / "a.wav").open("wb") as file:
        file.write(wav(b"")[:-4] + struct.pack("<I", 2 * len(FIRST)) + pcm16(SECOND + 0.1) * 2)
        file.seek(44 + (1 << 32))
        file.write(pcm16(FIRST))
    with open_audio(tmp_path / "a.wav") as reader:
        assert np.allclose(reader.read(1 << 31, 1 << 32)[:, 0], FIRST, atol=1e-4)


@pytest.mark.parametrize(
    "tail",
    [
        chunk(b"wamd", b"x" * 999),
        b"ID3" + b"x" * 999,
        bytes(9999),
        chunk(b"LIST", b"x" * 999)[:700],
    ],
    ids=["chunk", "tag", "padding", "cut chunk"],
)
def test_what_follows_the_samples_is_not_taken_for_sound(read, tail):
    audio, warnings = read(wav(pcm16(FIRST)) + tail)
    assert (len(audio), warnings) == (len(FIRST), "")


def test_an_id3_tag_hides_neither_a_wav_file_nor_an_mp3_after_it(read):
    tag = b"ID3\3\0\0\0\0\4\0" + bytes(512)
    audio, _ = read(tag + wav(pcm16(FIRST)) + tag + encoded(SECOND, "MP3"))
    assert (place_of(FIRST, audio), place_of(SECOND, audio)) == (0, 3)


def test_a_second_data_chunk_is_read(read):
    audio, _ = read(wav(pcm16(FIRST), after=chunk(b"data", pcm16(SECOND))))
    assert np.allclose(audio, np.concatenate([FIRST, SECOND]), atol=1e-4)


@pytest.mark.parametrize("container", ["FLAC", "OGG", "MP3"])
@pytest.mark.parametrize("length", [1, 1500])
def test_reading_goes_on_after_damage(read, container, length):
    content = bytearray(encoded(np.concatenate([FIRST, FIRST, SECOND]), container))
    place = len(content) // 3
    content[place : place + length] = bytes([content[place] ^ 255]) + bytes(length - 1)
    audio, warnings = read(content)
    # Only MP3 has no clock, and no checksum to show one wrong byte.
    assert place_of(SECOND, audio) == pytest.approx(6, abs=0.5 if container == "MP3" else 0.03)
    assert "damaged" in warnings or (container, length) == ("MP3", 1)


@pytest.mark.parametrize(
    ("bits", "stored"),
    [(24, lambda x: x), (24, lambda x: x & 0xFFFFFF), (24, lambda x: x << 8), (16, lambda x: x)],
)
def test_samples_in_more_bytes_than_they_need(read, bits, stored):
    sound = np.concatenate([np.zeros(20 * RATE), FIRST])
    values = stored(np.round(sound * 2 ** (bits - 1)).astype("<i4"))
    audio, _ = read(wav(np.repeat(values, 2).tobytes(), bits, width=4, channels=2))
    assert np.abs(audio - sound).max() < 1e-4


def test_a_layout_that_cannot_be_told_is_refused(read):
    with pytest.raises(PulseError, match="24-bit samples in 4 bytes"):
        read(wav((FIRST * 2**31).astype("<i4").tobytes(), bits=24, width=4))


def test_floats_under_a_header_for_integers(read):
    audio, warnings = read(wav(FIRST.astype("<f4").tobytes(), bits=32, width=4))
    assert np.allclose(audio, FIRST) and "floats" in warnings
    with pytest.raises(PulseError, match="floats at an unknown scale"):
        read(wav((FIRST * 2**15).astype("<f4").tobytes(), bits=32, width=4))
    audio, warnings = read(encoded(FIRST, "WAV", "PCM_32"))
    assert np.allclose(audio, FIRST, atol=1e-6) and not warnings


def test_a_header_that_contradicts_itself_is_told(read):
    audio, warnings = read(wav(pcm16(FIRST), bits=16, width=4))
    assert len(audio) == len(FIRST) and "4 bytes to each 16-bit sample" in warnings
    assert "2 channels of 16 bits do not fit" in read(wav(pcm16(FIRST), width=1, channels=2))[1]


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.m4a", "aac"),
        ("a.m4a", "alac"),
        ("a.mov", "pcm_s24le"),
        ("a.3gp", "aac"),
        ("a.aac", "aac"),
        ("a.wma", "wmav2"),
        ("a.mkv", "flac"),
    ],
)
def test_formats_of_phones_and_cameras(read, tmp_path, name, codec):
    path = filmed(tmp_path / name, FIRST, codec, video=name in ("a.mov", "a.mkv"))
    audio, warnings = read(path.read_bytes())
    assert abs(len(audio) - len(FIRST)) < 0.15 * RATE and not warnings
    assert place_of(FIRST[RATE:-RATE], audio) == pytest.approx(1, abs=0.07)
    if codec not in ("aac", "wmav2"):
        assert decibels(audio - FIRST, FIRST) < -50


def test_unfinished_films_and_further_tracks_are_told(read, tmp_path):
    with pytest.raises(PulseError, match="no index"):
        read(filmed(tmp_path / "a.mp4", FIRST).read_bytes()[:9000])
    indexed = filmed(tmp_path / "a.mp4", FIRST, options={"movflags": "faststart"})
    assert "cut short" in read(indexed.read_bytes()[:9000])[1]
    assert "2 sound tracks" in read(filmed(tmp_path / "a.mp4", FIRST, tracks=2).read_bytes())[1]


def test_a_playlist_or_junk_is_not_audio(read, tmp_path):
    write(tmp_path / "b.wav", FIRST)
    for content in (b"ffconcat version 1.0\nfile b.wav\n", np.random.default_rng(0).bytes(99_999)):
        with pytest.raises(PulseError, match="cannot be read as audio"):
            read(content)


def test_no_file_with_sound_is_passed_over_in_silence(tmp_path, caplog):
    filmed(tmp_path / "film.MOV", FIRST, video=True)
    filmed(tmp_path / "mute.mp4", FIRST, tracks=0, video=True)
    filmed(tmp_path / "memo", FIRST, format="mp4")
    soundfile.write(tmp_path / "take.001", FIRST, RATE, format="MP3")
    (tmp_path / "broken.mp4").write_bytes(b"x")
    (tmp_path / "bare.pcm").write_bytes(pcm16(FIRST))
    (tmp_path / "labels.txt").write_text("1\t2\twren\n" * 99, "utf-16")
    for name in (".pending-1.m4a", "._film.MOV", ".old/a.wav", ".git/config"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert sorted(find_audio(tmp_path)) == ["broken", "film", "memo", "take"]
    assert "must be exported as WAV: bare.pcm" in caplog.text
    assert "as hidden: .old, .pending-1.m4a\n" in caplog.text
