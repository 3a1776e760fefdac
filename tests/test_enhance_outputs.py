"""What `pulse enhance` carries over, leaves alone and resumes, and its use in a pipe."""

import io
import os
import struct
import sys
import wave
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from helpers import RATE, calls, noise, write
from media import chunk, encoded, filmed, pcm16, wav

from pulse.bin.main import main

NOISY = 0.3 * (calls(0.5) + noise(0.5))
COMMENT = "Recorded at 04:41:07 03/06/2021 (UTC) by AudioMoth 24F3 in Öland"
CHUNKS = {
    b"LIST": b"INFO" + chunk(b"ICMT", COMMENT.encode() + b"\0") + chunk(b"ISFT", b"Logger 2\0"),
    b"bext": struct.pack("<256s64x10s8s264x", b"north hedge", b"2021-06-03", b"04:41:08"),
    b"guan": b"GUANO|Version: 1.0\nLoc Position: 48.125 11.625",
    b"iXML": b"<BWFXML><SCENE>dawn</SCENE></BWFXML>",
    b"wamd": b"\0\0\2\0\0\0\1\0\7",
}
FACTS = ["AudioMoth 24F3", "Logger 2", "north hedge", "04:41:08", "48.125 11.625", "<SCENE>dawn"]


@pytest.fixture
def enhance(pulse, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        status, _, messages = pulse("enhance", "--model", model, *arguments)
        assert status == 0, messages
        return messages

    return call


def tags(path):
    with av.open(path, metadata_errors="replace") as media:
        return {**media.streams.audio[0].metadata, **media.metadata}


def field_recording():
    chunks = [chunk(*item) for item in CHUNKS.items()]
    Path("a.wav").write_bytes(
        wav(pcm16(NOISY), before=b"".join(chunks[:2]), after=b"".join(chunks[2:]))
    )
    return "a.wav"


def test_a_wav_file_keeps_its_chunks(enhance):
    enhance(field_recording(), "b.wav", "--noise-out", "c.wav")
    for name, note in (("b.wav", "Enhanced"), ("c.wav", "Noise that was removed")):
        content = Path(name).read_bytes()
        assert all(CHUNKS[key] in content for key in CHUNKS if key != b"LIST")
        assert tags(name)["comment"] in (COMMENT, "north hedge") and COMMENT.encode() in content
        assert tags(name)["encoder"].startswith(f"Logger 2; {note} by PULSE")
        assert int.from_bytes(content[4:8], "little") + 8 == len(content)
        with wave.open(name) as file:
            assert file.getnframes() == len(NOISY)


@pytest.mark.parametrize("suffix", ["flac", "aiff", "w64", "rf64", "caf", "ogg", "mp3"])
def test_other_formats_carry_the_text_and_tell_of_the_rest(enhance, suffix):
    messages = enhance(field_recording(), out := f"b.{suffix}")
    content = Path(out).read_bytes()
    assert [fact for fact in [*FACTS, "Enhanced by PULSE"] if fact.encode() not in content] == []
    assert ("wamd" in messages) == (CHUNKS[b"wamd"] not in content)
    assert len(soundfile.read(out)[0]) == len(NOISY)


@pytest.mark.parametrize(
    ("source", "codec"), [("a.m4a", "aac"), ("a.flac", "flac"), ("a.mp3", "mp3")]
)
def test_tags_of_phones_and_compressed_files_are_carried(enhance, source, codec):
    given = {"title": "鳥 at dawn", "location": "+48.1250+011.6250/", "date": "2021"}
    filmed(Path(source), NOISY, codec, tags=given)
    enhance(source, "b.flac")
    enhance(source, "b.wav")
    assert given.items() <= tags("b.flac").items()
    assert tags("b.wav")["title"] == given["title"]
    assert f"location: {given['location']}" in tags("b.wav")["comment"]


def test_wav_chunks_that_were_archived_in_a_flac_file_are_carried(enhance):
    content, block = encoded(NOISY, "FLAC"), b"riff" + chunk(b"guan", CHUNKS[b"guan"])
    header = b"\2" + len(block).to_bytes(3, "big")
    Path("a.flac").write_bytes(content[:42] + header + block + content[42:])
    enhance("a.flac", "b.wav")
    assert b"guan" in (output := Path("b.wav").read_bytes()) and CHUNKS[b"guan"] in output


def test_metadata_that_does_not_fit_is_named_and_the_rest_is_kept(enhance):
    chunks = chunk(b"iXML", b"x" * 9000) + chunk(b"guan", CHUNKS[b"guan"])
    Path("a.wav").write_bytes(wav(pcm16(NOISY), after=chunks))
    assert "no room for the input's iXML" in enhance("a.wav", "b.aiff")
    assert "48.125 11.625" in soundfile.SoundFile("b.aiff").comment


@pytest.mark.parametrize("name", ["a.wav", "a.Table.1.selections.txt", "a.labels.txt"])
def test_a_file_in_an_outputs_place_survives(enhance, name):
    write(Path("a.wav"), NOISY)
    Path("out").mkdir()
    for number in (1, 2):
        Path("out", name).write_text(f"mine {number}")
        messages = enhance("a.wav", "out", "--labels", "raven" if "Table" in name else "audacity")
        assert f"kept as {name}.~{number}~" in messages
    assert [Path(f"out/{name}.~{n}~").read_text() for n in (1, 2)] == ["mine 1", "mine 2"]


@pytest.mark.parametrize("suffix", ["wav", "flac", "aiff", "w64", "caf"])
def test_a_folder_resumes_and_redoes_only_what_changed(enhance, suffix):
    for name in "abcd":
        write(Path(f"in/{name}.{suffix}"), NOISY, subtype="PCM_16")

    def made(*options):
        for path in Path("out").glob("*"):
            os.utime(path, (0, 0))
        enhance("in", "out", *options)
        return [p.stem for p in sorted(Path("out").iterdir()) if p.stat().st_mtime]

    assert made() == list("abcd") and made() == []
    Path(f"out/a.{suffix}").unlink()
    write(Path(f"in/b.{suffix}"), NOISY[::-1], subtype="PCM_16")
    os.truncate(f"out/c.{suffix}", 3000)
    assert made() == list("abc")
    assert made("--max-attenuation-db", 3) == list("abcd")
    assert sorted(p.name for p in Path("out").glob("*~")) == [f"{x}.{suffix}.~1~" for x in "bc"]


def test_the_output_of_another_recording_of_the_same_name_survives(enhance):
    write(Path("card1/a.wav"), NOISY)
    write(Path("card2/a.wav"), NOISY[::-1])
    enhance("card1/a.wav", "2021.06/")
    first = Path("2021.06/a.wav").read_bytes()
    enhance("card2", "2021.06")
    assert Path("2021.06/a.wav.~1~").read_bytes() == first != Path("2021.06/a.wav").read_bytes()


@pytest.mark.parametrize(
    "command", [("export", "--model", "m"), ("new-recipe",), ("prepare", "--noisy", "a")]
)
def test_no_command_makes_a_file_called_dash(pulse, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, _, messages = pulse(*command, "-")
    assert status == 1 and "standard output" in messages and not os.listdir()


def test_corrected_labels_outlast_a_resumed_run(enhance):
    write(Path("in/a.wav"), NOISY)
    enhance("in", "out", "--labels", "audacity")
    Path("out/a.labels.txt").write_text("corrected")
    assert "finished by an earlier run" in enhance("in", "out", "--labels", "audacity")
    assert Path("out/a.labels.txt").read_text() == "corrected"


def test_a_dash_is_standard_input_and_output(model, tmp_path, monkeypatch, capsysbinary):
    monkeypatch.chdir(tmp_path)
    Path("a.flac").write_bytes(content := encoded(NOISY, "FLAC"))
    reading, writing = os.pipe()
    with open(writing, "wb") as pipe:
        pipe.write(content)
    command = ["enhance", "--model", str(model)]
    with open(reading) as pipe:
        monkeypatch.setattr(sys, "stdin", pipe)
        assert main([*command, "-", "-"]) == main([*command, "a.flac", "b.wav"]) == 0
    piped = soundfile.read(io.BytesIO(capsysbinary.readouterr().out))[0]
    assert np.array_equal(piped, soundfile.read("b.wav")[0]) and len(piped) == RATE // 2
    for arguments in ([".", "-"], ["a.flac", "-", "--labels", "raven"]):
        assert main([*command, *arguments]) == 1
        assert b"standard output" in capsysbinary.readouterr().err
    assert sorted(os.listdir()) == ["a.flac", "b.wav"]


def test_export_keeps_a_file_in_its_place(pulse, model, tmp_path):
    (tmp_path / "a.onnx").write_text("mine")
    assert pulse("export", "--model", model, tmp_path / "a.onnx")[0] == 0
    assert (tmp_path / "a.onnx.~1~").read_text() == "mine"
