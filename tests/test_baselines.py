"""The floor and the ceiling of a result, in stage 5 and in a sweep's table."""

import json
import subprocess
import tracemalloc

import numpy as np
import pytest
import torch
from helpers import RATE, ROOT, calls, noise, settings, write

from pulse import __version__
from pulse.bin.main import dispatch
from pulse.data.datadir import Utterance
from pulse.dsp import filters
from pulse.dsp.stft import istft, stft
from pulse.io.digests import digest
from pulse.methods.self_training import wiener_mask
from pulse.recipe.cut_stage import Cut, describe_clips
from pulse.recipe.experiment import Experiment
from pulse.recipe.pipeline import Pipeline
from pulse.recipe.score_stage import ScoreSet
from pulse.scoring.baselines import score_baselines
from pulse.scoring.high_pass_edge import edge_by_references, edge_by_spectra
from pulse.scoring.si_snr import si_snr


def band(low, high, seed, rate=RATE, samples=RATE):
    """Noise between two frequencies in Hz."""
    spectrum = np.fft.rfft(np.random.default_rng([seed, int(low)]).standard_normal(samples))
    hertz = np.fft.rfftfreq(samples, 1 / rate)
    audio = np.fft.irfft(spectrum * ((low <= hertz) & (hertz < high)), samples)
    return (0.05 * audio / audio.std()).astype(np.float32)


def test_the_wiener_filter_is_the_one_that_teaches():
    noisy, shape = calls(2) + noise(2), filters.filter_stft(RATE)
    spectrum = stft(noisy, shape)
    mask = wiener_mask(torch.from_numpy(np.abs(spectrum))[None])[0].numpy()
    assert si_snr(filters.wiener(noisy, RATE), istft(spectrum * mask, len(noisy), shape)) > 80


def test_digital_silence_does_not_switch_the_wiener_filter_off():
    clean, noisy = (np.pad(calls(2) + gain * noise(2), (0, 2 * RATE)) for gain in (0, 1))
    short = score_baselines(noisy[: 2 * RATE], clean[: 2 * RATE], RATE, 0)["wiener"]
    assert short > 3
    assert score_baselines(noisy, clean, RATE, 0)["wiener"] == pytest.approx(short, abs=0.5)


def test_long_clips_are_masked_in_pieces_with_no_seam(monkeypatch):
    clean = calls(20)[:-77]
    noisy = clean + noise(20)[:-77]
    monkeypatch.setattr(filters, "_PIECE_FRAMES", 10**6)
    whole = filters.ideal_binary_mask(noisy, clean, RATE)
    monkeypatch.setattr(filters, "_PIECE_FRAMES", 50)
    tracemalloc.start()
    pieces = filters.ideal_binary_mask(noisy, clean, RATE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.allclose(pieces, whole, atol=1e-6) and peak < 4 * noisy.nbytes


def test_a_mask_that_leaves_silence_gains_nothing():
    clean = 1e-9 * band(1000, 2000, 0)[:100]
    gains = score_baselines(clean + noise(1)[:100], clean, RATE, 0)
    assert gains["ideal_binary_mask"] == gains["high_pass"] == 0 and np.isfinite(gains["wiener"])


@pytest.mark.parametrize("rate", [200, 16_000, 44_100, 250_000])
@pytest.mark.parametrize("is_noise_below", [True, False])
def test_the_edge_parts_noise_from_signal_at_any_sample_rate(rate, is_noise_below, tmp_path):
    low, high = (0.01 * rate, 0.05 * rate), (0.1 * rate, 0.2 * rate)
    of_noise, of_signal = (low, high) if is_noise_below else (high, (0, low[1]))
    noisy, alone = [], []
    for seed in range(6):
        clean, added = band(*of_signal, seed, rate), band(*of_noise, seed, rate)
        # The noise folder has another level.
        sounds = {
            "noisy": clean + added,
            "clean": clean,
            "noise": band(*of_noise, 9 + seed, rate) / 9,
        }
        paths = {k: str(write(tmp_path / f"{k}{seed}.wav", x, rate)) for k, x in sounds.items()}
        noisy.append(Utterance("a", "a", paths["noisy"], reference=paths["clean"]))
        alone.append(Utterance("a", "a", paths["noise"]))
    for edge in (edge_by_references(noisy, rate), edge_by_spectra(noisy, alone, rate)):
        gain = score_baselines(clean + added, clean, rate, edge)["high_pass"]
        assert (low[1] < edge < high[0] and gain > 20) if is_noise_below else edge == gain == 0


@pytest.mark.parametrize(
    ("given", "chosen_by", "hertz"),
    [
        (
            "valid-noisy=valid valid-clean=valid test-noisy=test test-clean=test",
            "valid_references",
            2000,
        ),
        ("valid-noisy=valid test-noisy=test test-clean=test", "valid_spectra", 500),
        ("valid-noisy=test valid-clean=test", "train_spectra", 500),
        ("valid-noisy=test valid-clean=test test-noisy=test test-clean=test", "train_spectra", 500),
    ],
)
def test_the_test_set_never_chooses_the_edge(given, chosen_by, hertz, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for split, top in {"train": 500, "valid": hertz, "test": 4000}.items():
        for seed in range(4):
            clean = band(top + 300, 7000, seed, samples=2 * RATE)
            write(tmp_path / f"{split}/clean/{seed}.wav", clean)
            write(
                tmp_path / f"{split}/noisy/{seed}.wav", clean + band(0, top, seed, RATE, 2 * RATE)
            )
            write(tmp_path / f"{split}/noise/{seed}.wav", band(0, top, 9 + seed, RATE, 9 * RATE))
    options = [f"--{kind}=train/{kind}" for kind in ("noisy", "noise")]
    options += [f"--{word}/{word.split('=')[0][-5:]}" for word in given.split()]
    experiment = Experiment(tmp_path / "exp/a")
    pipeline = Pipeline(tmp_path, experiment, settings(flags="--clip-samples 16000"), options)
    with pipeline.opened() as staging:
        dispatch("prepare", [str(staging), *options])
        pipeline.adopt(staging)
    places = pipeline.locate()
    Cut(places.data, places.clips, pipeline.settings).run()
    edge = ScoreSet(places.clips, experiment, ["si_snr"])._choose_edge()
    assert edge["chosen_by"] == chosen_by and hertz - 20 < edge["edge_hz"] < hertz + 300


def test_an_experiment_of_an_earlier_release_gains_the_rows(copied, monkeypatch):
    monkeypatch.chdir(copied.folder)
    exp, metrics = copied / "exp/a", ["si_snr", "sdr"]
    with monkeypatch.context() as patch:
        patch.setattr(ScoreSet, "_has_references", False)
        (old := ScoreSet(copied.clips, Experiment(exp), metrics)).run()
    references = describe_clips(copied.clips)["digests"]["test_noisy"]["clean"]
    assert old.fingerprint == digest(old.enhanced.fingerprint, references, metrics, __version__)
    assert "ideal binary mask" not in (exp / "RESULTS.md").read_text()
    ScoreSet(copied.clips, Experiment(exp), metrics).run(most_jobs=2)
    results = copied.results("a")
    model, baselines = results["summary"]["si_snri"]["output"]["mean"], results["baselines"]
    ideal, wiener = (baselines[name]["si_snri"]["mean"] for name in ("ideal_binary_mask", "wiener"))
    assert ideal > wiener > 0 and baselines["wiener"]["si_snri"]["count"] == 5
    assert baselines["wiener"]["lead"]["mean"] == pytest.approx(model - wiener)
    printed = (exp / "RESULTS.md").read_text().split("\n## ")[0]
    for page in (printed, (exp / "report.html").read_text()):
        assert f"high-pass filter at {baselines['high_pass']['edge_hz']:.0f} Hz" in page
        assert f"{ideal:.2f} ±" in page and "with no references" in page


def test_a_model_below_the_floors_is_told_first(copied, monkeypatch):
    monkeypatch.chdir(copied.folder)
    exp = copied / "exp/a"
    for path in (exp / "enhanced/test_noisy").iterdir():
        size = path.stat().st_size
        path.write_bytes(path.read_bytes()[: size - 4 * RATE] + noise(1, 77).tobytes())
    ScoreSet(copied.clips, Experiment(exp), ["si_snr"]).run()
    told = (exp / "RESULTS.md").read_text().split("\n\n")[1]
    assert "is below the noisy input, the high-pass filter at" in told and "Wiener" in told
    assert (
        "ideal" not in told
        and told.removeprefix("**Warning.** ") in (exp / "report.html").read_text()
    )


@pytest.fixture
def gather(pulse, tmp_path):
    """Each run is (tag, SI-SNRi, steps, the test clip's SNR, the high-pass filter's figure)."""

    def call(*runs):
        for tag, gain, steps, snr, floor in runs:
            results = {
                "format_version": 1,
                "name": tag,
                "collapsed": False,
                "settings": {"seed": int(tag[-1]), "steps": steps},
                "clips": [{"id": "a", "is_noise": False, "snr": snr, "input": {"si_snr": snr}}],
                "summary": {"si_snri": {"failed": 0, "output": {"mean": gain}}},
            }
            if floor:
                edge = {"edge_hz": 10 * floor, "chosen_by": "valid_references"}
                results["baselines"] = {
                    "high_pass": {"si_snri": {"mean": floor}, **edge},
                    "ideal_binary_mask": {"si_snri": {"mean": 17}},
                }
            (tmp_path / tag).mkdir()
            (tmp_path / tag / "results.json").write_text(json.dumps(results))
        status, output, messages = pulse("gather", *(tmp_path / run[0] for run in runs))
        assert status == 0, messages
        return output

    return call


def test_gather_keeps_lengths_apart_and_warns_of_rows_and_of_single_seeds(gather):
    output = gather(
        ("x-seed0", 8, 600, 0, 10),
        ("x-seed1", 9, 600, 0, 10),
        ("x-seed2", 9.5, 2400, 0, 10),
        ("x-seed3", 12.5, 2400, 0, 10),
    )
    below = "dB, is below the high-pass filter at 100 Hz (10.00 dB)."
    assert output.split("\n\n")[:2] == [
        f"**Warning.** x (steps 600), with an SI-SNRi of 8.50 {below}",
        f"**Warning.** x-seed2, with an SI-SNRi of 9.50 {below}",
    ]
    assert "| x (steps 2400) | 2 | 11.00 (2.12) | 2: 9.50, 3: 12.50 |" in output
    assert output.count("| ideal binary mask | - | 17.00 | - |") == 1


def test_gather_judges_a_run_by_its_own_test_set_only(gather):
    output = gather(
        ("new0", 11, 1, 0, 10), ("old0", 7, 1, 0, None), ("b0", 5, 1, 3, 2), ("c0", -1, 1, 6, None)
    )
    warnings = [line for line in output.splitlines() if "Warning" in line]
    assert len(warnings) == 2 and "set 1: old0" in warnings[0] and "at 100 Hz" in warnings[0]
    assert warnings[1].endswith("c0, with an SI-SNRi of -1.00 dB, is below the noisy input.")
    assert "| high-pass filter at 20 Hz | - | 2.00 | - | 2 |" in output
    assert "On test set 3: No run has the filters' rows" in output


def test_a_sweep_gives_each_length_its_own_tags(tmp_path):
    (tmp_path / "utils").symlink_to(ROOT / "utils")
    (tmp_path / "exp").mkdir()
    (tmp_path / "path.sh").write_text('pulse() { echo "$*"; }\n')
    (tmp_path / "run.sh").write_text('#!/bin/sh\necho "$*"\n')
    (tmp_path / "run.sh").chmod(0o755)
    command = ["utils/sweep.sh", "--confs", "a", "--seeds", "0", "--steps", "6 24"]
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert "--tag sweep-a-steps24-seed0 --train-args  --steps 24 --seed 0" in output
    table = (tmp_path / "exp/sweep.md").read_text()
    assert table == "gather exp/sweep-a-steps6-seed0 exp/sweep-a-steps24-seed0\n"
