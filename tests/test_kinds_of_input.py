"""Stages 0 to 5 from labels, Kaldi data directories and clean sounds. Folders: test_recipe."""

import numpy as np
import pytest
from helpers import RATE, TINY, Recipe, calls, decibels, noise, write
from lhotse.kaldi import load_kaldi_data_dir

from pulse.audio.reader import read_audio
from pulse.data.datadir import read_datadir
from pulse.data.mixing import read_mix_list
from pulse.io.kaldi_tables import read_table
from pulse.scoring.si_snr import si_snr

TAG = ("--tag", "a", "--train-args", TINY)


def assert_lhotse_imports(recipe):
    folders = [path.parent for path in recipe.folder.glob("data/*/*/wav.scp")]
    assert len(folders) >= 8
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(recipe.folder)
        for folder in folders:
            recordings, supervisions, _ = load_kaldi_data_dir(folder, RATE)
            assert len(supervisions or recordings) == len(read_datadir(folder))
            assert recordings[0].load_audio().any()


def test_long_recordings_with_labels(recipe, tmp_path):
    audio, rows = noise(60), []
    for start in range(2, 58, 6):
        audio[start * RATE : (start + 2) * RATE] += calls(2, start)
        rows += [f"{start}\t2\twren\n", f"{start + 3}\t1\tcar\n"]
    write(tmp_path / "field/dawn.wav", audio)
    write(tmp_path / "field/unlabelled.wav", audio)
    (tmp_path / "dawn.txt").write_text("".join(rows))
    labels = ("--labels", "dawn.txt", "--columns", "start,duration,label", "--target", "wren")
    output = recipe.prepare_and_run_here(("--recordings", "field", *labels), *TAG)
    assert "Events: wren (10)" in output and "those of conf/extraction.yaml" in output
    assert "unlabelled.wav: no label mentions it" in output
    (folder,) = {p.parent for p in recipe.folder.glob("data/*/train_noisy/segments")}
    assert [(u.start, u.end) for u in read_datadir(folder)][:2] == [(1.5, 4.5), (7.5, 10.5)]
    assert recipe.results("a")["summary"]["noise_suppression"]["output"]["mean"] > 3
    assert_lhotse_imports(recipe)


def test_kaldi_directories_with_segments_pipes_and_references(recipe, tmp_path):
    for key, seed in (("1_2", 0), ("13_1", 1)):
        write(tmp_path / f"audio/{key}-clean.wav", calls(9, seed))
        write(tmp_path / f"audio/{key}.wav", calls(9, seed) + noise(9, seed))
        write(tmp_path / f"audio/{key}-noise.wav", noise(9, 5 + seed))
    tables = {
        "noisy/wav.scp": "1_2 cat audio/1_2.wav |\n13_1 audio/13_1.wav\n",
        "noisy/spk1.scp": "1_2 audio/1_2-clean.wav\n13_1 audio/13_1-clean.wav\n",
        "noisy/segments": "1_2-a 1_2 0 4\n1_2-b 1_2 4.5 9.5\n13_1-a 13_1 1 -1\n",
        "noisy/utt2spk": "1_2-a 1\n1_2-b 1\n13_1-a 13\n",
        "noise/wav.scp": "a audio/1_2-noise.wav\nb cat audio/13_1-noise.wav |\n",
    }
    for name, text in tables.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    output = recipe.prepare_and_run_here(("--noisy", "noisy", "--noise", "noise"), *TAG)
    assert "1_2-b runs on to 9.50 s; it is used as far as it goes" in output
    # The end of 1_2 is held out, and its reference must be the same stretch.
    clean, added = (sound(9, 0)[int(6.875 * RATE) :] for sound in (calls, noise))
    scores = recipe.results("a")["summary"]["si_snr"]
    assert scores["input"]["mean"] == pytest.approx(si_snr(clean + added, clean), abs=0.01)
    assert scores["output"]["mean"] > scores["input"]["mean"]
    assert_lhotse_imports(recipe)


@pytest.mark.slow
def test_clean_sounds_are_mixed_at_the_listed_snr_whatever_the_number_of_jobs(
    recipe, corpus, tmp_path, monkeypatch
):
    data = ("--clean", corpus / "clean", "--noise", corpus / "noise")
    options = ("--tag", "a", "--train-args", f"{TINY} --max-steps 4")
    recipe.run_here(*data, *options)
    assert recipe.results("a")["by_snr"] and recipe.results("a")["by_noise"]
    assert_lhotse_imports(recipe)
    other = Recipe.new(tmp_path / "other")
    other.run(*data, *options, "--nj", 5, "--stop-stage", 2)
    other.run_here(*options, "--stage", 3, "--stop-stage", 3)
    assert other.weights("a") == recipe.weights("a")

    monkeypatch.chdir(recipe.folder)
    used = {}
    for split in ("train", "valid", "test"):
        folder = recipe.clips / f"{split}_noisy"
        mixtures, references = read_mix_list(folder / "mix.list"), read_table(folder / "spk1.scp")
        for clip, source in read_table(folder / "wav.scp").items():
            noisy, clean = read_audio(source)[0], read_audio(references[clip])[0]
            assert decibels(clean, noisy - clean) == pytest.approx(mixtures[clip].snr, abs=1e-3)
            assert -5 <= mixtures[clip].snr <= 10
        used[split] = {
            name for m in mixtures.values() for name in (f"c{m.clean}", m.noise, m.other_noise)
        }
    assert used["train"].isdisjoint(used["test"] | used["valid"])


@pytest.mark.parametrize(
    ("model_rate", "is_warned"),
    [(16_000, True), pytest.param(192_000, False, marks=pytest.mark.slow)],
)
def test_bat_recordists_are_told_when_the_rate_discards_their_signal(
    recipe, tmp_path, model_rate, is_warned
):
    rate, rng = 384_000, np.random.default_rng(0)
    time = np.arange(2 * rate) / rate
    chirps = np.sin(2 * np.pi * 45_000 * time) * (time % 0.1 < 0.01)
    write(tmp_path / "noisy/a.wav", 0.1 * chirps + rng.normal(0, 0.01, len(time)), rate)
    write(tmp_path / "noise/a.wav", rng.normal(0, 0.01, (len(time), 2)), 256_000)
    options = ("--noisy", "noisy", "--noise", "noise", "--sample-rate", model_rate)
    output = recipe.run(*options, *TAG, "--stop-stage", 1)
    if not is_warned:
        flags = f"{TINY} --max-steps 4 --sample-rate {model_rate}"
        output += recipe.run_here("--tag", "a", "--train-args", flags)
    assert ("set 'sample_rate: 384000'" in output) == is_warned
