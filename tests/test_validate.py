"""Bad recordings and tables, and holding data out."""

import numpy as np
import pytest
from helpers import calls, noise, write

from pulse.data.clips import hold_out
from pulse.data.datadir import Utterance


def test_validate_lists_every_problem_at_once(pulse, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "good.wav", calls(1))
    write(tmp_path / "silent.wav", np.zeros(100))
    write(tmp_path / "nan.wav", np.array([0.1, np.nan]))
    (tmp_path / "junk.wav").write_text("not audio")
    recordings = ["good", "silent", "nan", "junk", "gone"]
    lines = [f"{name} {name}.wav" for name in recordings] + ["good x.wav", "pipe exit 3 |"]
    (tmp_path / "wav.scp").write_text("\n".join(lines))
    segments = [f"{name}-1 {name} 0 2" for name in [*recordings, "pipe", "nobody"]]
    (tmp_path / "segments").write_text(
        "\n".join([*segments, "back good 0.5 0.2", "left good 0 1 A"])
    )
    status, output, messages = pulse("validate", ".")
    assert (status, output) == (1, "Usable: 1 utterances, 1.00 s. Problems: 9. Warnings: 1.\n")
    for expected in (
        "wav.scp:6: duplicate id 'good'",
        "segments:7: no recording 'nobody'",
        "segments:8: a segment from 0.5 to 0.2 s",
        "segments:9: a fifth field, the channel, is not read",
        "silent.wav: digital silence",
        "nan.wav: NaN",
        "junk.wav: cannot be read as audio",
        "gone.wav: cannot be opened",
        "'exit 3 |' failed with status 3",
        "good-1 runs on to 2.00 s",
    ):
        assert expected in messages


def test_an_empty_folder_is_named(pulse, tmp_path):
    (tmp_path / ".DS_Store").touch()
    assert pulse("validate", tmp_path)[::2] == (
        1,
        f"ERROR: {tmp_path}: no audio files here or in its subfolders; check the path\n",
    )


@pytest.mark.parametrize(("bad", "stops"), [(1, False), (2, True)])
def test_bad_recordings_are_skipped_up_to_a_tenth(recipe, corpus, tmp_path, bad, stops):
    for index in range(10):
        write(tmp_path / f"noise/{index}.wav", noise(1, index) * (index >= bad))
    options = ("--noisy", corpus / "noisy", "--noise", "noise", "--stop-stage", 0)
    assert f"{bad} of 10 recordings" in recipe.run(*options, fails=stops)
    (listed,) = recipe.folder.glob("data/*/train_noise/skipped.txt")
    assert listed.read_text().count("digital silence") == bad


def recordings(count, seconds, speakers=None):
    return [
        Utterance(
            f"r{n}", f"r{n}", "", speaker=speakers and f"s{n % speakers}", recording_seconds=seconds
        )
        for n in range(count)
    ]


def test_whole_speakers_or_files_are_held_out_where_there_are_many():
    kept, held = hold_out(recordings(100, 3, speakers=20), 30, seed=0)
    assert len(held) == 10 and {u.speaker for u in held}.isdisjoint(u.speaker for u in kept)
    kept, held = hold_out(recordings(100, 3), 30, seed=0)
    assert (len(kept), len(held)) == (90, 10)


def test_one_long_file_is_held_out_by_time():
    (kept,), (held,) = hold_out(recordings(1, 100), 8, seed=0)
    assert (kept.start, kept.stop, held.start, held.stop) == (0, 92, 92, 100)
