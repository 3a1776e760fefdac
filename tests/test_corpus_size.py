"""A corpus larger than `max_clips` is sampled, and stages stop before they fill the disk."""

import shutil
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import RATE, TINY, calls, noise, write

from pulse.config.parsing import parse_settings
from pulse.data.datadir import Utterance, read_datadir
from pulse.data.subset import Listing
from pulse.recipe.cut_stage import Cut, describe_clips

FIXED = "--sample-rate 16000 --n-fft 512 --clip-samples 4000"


def prepare(recipe, *data, max_clips, stage=0, fails=False):
    flags = f"{FIXED} --max-clips {max_clips}"
    options = ("--stage", stage, "--stop-stage", 2, "--train-args", flags)
    return recipe.run_here(*data, *options, fails=fails)


def seconds(folder):
    return sum(utterance.seconds for utterance in read_datadir(folder))


def season(days):
    return [Utterance(f"{n:03d}", f"{n:03d}", "none", 0, 86_400) for n in range(days)]


def test_a_sample_covers_every_day_and_hour_and_follows_its_seed():
    listing = Listing(season(200), {})
    pieces = listing.sample(25_000, 30, seed=0)
    assert sum(piece.seconds for piece in pieces) == pytest.approx(25_000, abs=30)
    assert len({piece.recording for piece in pieces}) == 200
    assert min(Counter(piece.start // 3600 for piece in pieces)[hour] for hour in range(24)) > 15
    assert pieces == listing.sample(25_000, 30, seed=0) != listing.sample(25_000, 30, seed=1)


def test_the_files_of_a_rare_tag_are_all_taken():
    owls = [Utterance(f"owl{n}", f"owl{n}", "none", 0, 60) for n in range(5)]
    tags = {u.recording: "owl" for u in owls} | {u.recording: "wren" for u in season(9)}
    pieces = Listing(season(9) + owls, tags).sample(3000, 30, seed=0)
    assert set(owls) < set(pieces) and sum(p.seconds for p in pieces) == pytest.approx(3000)


def test_few_recordings_are_opened_where_each_must_be_decoded_whole(tmp_path):
    path, runs = write(tmp_path / "a.wav", noise(1)), tmp_path / "runs"
    pipes = [
        Utterance(f"{n}", f"{n}", f"cat {path} {'; true' * n}; echo >>{runs} |") for n in range(60)
    ]
    pieces = Listing(pipes, {}).sample(6, 0.01, seed=0)
    assert sum(piece.seconds for piece in pieces) == pytest.approx(6, rel=0.1)
    assert len(runs.read_text()) <= 21


@pytest.mark.slow
def test_one_folder_is_sampled_and_the_rest_is_never_read(recipe, tmp_path):
    audio = noise(40, 2)
    for start in range(0, 40, 2):
        audio[start * RATE : (start + 1) * RATE] += 3 * calls(1, start)
    for name in "abcd":
        write(tmp_path / f"card/{name}.wav", audio)
    log = prepare(recipe, "--noisy", "card", max_clips=40)
    assert "train_noisy: took about 0.5 of 2.7 minutes, spread over 4 of 4 recordings" in log
    assert " clips. To take more, raise max_clips" in log
    for name in ("train_noisy", "train_noise"):
        assert 1 < seconds(recipe.clips / name) < 11
    digests = describe_clips(first := recipe.clips)["digests"]
    assert "took about 0.5" in prepare(recipe, "--noisy", "card", max_clips=40)
    assert "run stage 0 again" in prepare(recipe, max_clips=0, stage=1)

    pieces = read_datadir(first.with_name(first.name[:10]) / "train_noisy")
    damaged = np.full_like(audio, np.nan)
    for piece in (piece for piece in pieces if piece.recording == "a"):
        span = slice(max(0, round(piece.start * RATE) - 1), round(piece.end * RATE) + 1)
        damaged[span] = audio[span]
    write(tmp_path / "card/a.wav", damaged)
    shutil.rmtree(recipe / "data")
    prepare(recipe, "--noisy", "card", max_clips=40)
    assert describe_clips(recipe.clips)["digests"] == digests


def test_every_labelled_event_is_taken_and_the_gaps_are_sampled(recipe, tmp_path):
    for name in "abc":
        write(tmp_path / f"card/{name}.wav", noise(30))
    (tmp_path / "events.csv").write_text(
        "file,start,end,label\n" + "".join(f"{name}.wav,20,20.5,owl\n" for name in "abc")
    )
    log = prepare(recipe, "--recordings", "card", "--labels", "events.csv", max_clips=40)
    data = recipe.clips.with_name(recipe.clips.name[:10])
    assert "train_noise: took about" in log and "train_noisy: took" not in log
    assert seconds(data / "train_noisy") == 4.5 and 8 < seconds(data / "train_noise") < 12


def test_a_corpus_within_the_bound_is_prepared_as_with_none(copied, corpus):
    flags = ("--tag", "a", "--stop-stage", 3, "--train-args")
    for max_clips in (0, 100):
        log = copied.run_here(*corpus.options, *flags, f"{TINY} --max-clips {max_clips}")
        assert "model.pt is up to date" in log and "took" not in log
    assert len(list(copied.folder.glob("data/" + "?" * 10))) == 1


@pytest.mark.parametrize("signal", ["noisy", "clean"])
def test_any_number_of_jobs_cut_the_same_clips(recipe, corpus, monkeypatch, signal):
    prepare(recipe, f"--{signal}", corpus / signal, "--noise", corpus / "noise", max_clips=30)
    monkeypatch.chdir(recipe.folder)
    clips = recipe.clips.relative_to(recipe.folder)

    def written():
        tables = {p: p.read_bytes() for p in clips.glob("*/*") if p.is_file()}
        return tables, describe_clips(clips)

    before, settings = written(), parse_settings([*FIXED.split(), "--max-clips=30"])
    shutil.rmtree(clips)
    data = clips.with_name(clips.name[:10])
    assert Cut(data, clips, settings).plan(3) == [1, 2, 3]
    for job in (3, 1, 2):
        Cut(data, clips, settings).run_job(job)
    Cut(data, clips, settings).merge()
    assert written() == before


def test_a_disk_that_is_too_small_stops_the_run_before_it_writes(recipe, corpus, monkeypatch):
    prepare(recipe, *corpus.options, max_clips=0)
    folders = recipe.clips, recipe.dump
    size = sum(p.stat().st_blocks * 512 for f in folders for p in f.rglob("*.[aw][ar][kv]"))
    for folder in folders:
        shutil.rmtree(folder)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0.9 * size))
    assert "MB of disk, and" in prepare(recipe, max_clips=0, stage=1, fails=True)
    assert not list(recipe.folder.rglob("*.wav"))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1.1 * size))
    prepare(recipe, max_clips=0, stage=1)
