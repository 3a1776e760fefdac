import json
import os

import fast_bss_eval
import numpy as np
import pytest
import scipy.stats
from helpers import RATE, calls, noise, write

from pulse.data.datadir import Utterance
from pulse.scoring.clip_scores import score_clip
from pulse.scoring.metrics import Unscorable, choose_metrics, in_own_process
from pulse.scoring.pairs import Pair
from pulse.scoring.si_snr import si_snr


@pytest.fixture
def score(pulse, tmp_path):
    """Score three good clips, and any more that are given as (clean, noisy, enhanced)."""

    def call(*options, status=0, **more):
        clips = {
            f"c{n}": [calls(2, n) + g * noise(2, n) for g in (0, 1, 0.1 + n / 9)] for n in range(3)
        }
        for name, sounds in (clips | more).items():
            for kind, audio in zip(("clean", "noisy", "enhanced"), sounds, strict=True):
                write(tmp_path / f"{kind}/{name}.wav", audio)
        folders = [f"--{kind}={tmp_path / kind}" for kind in ("clean", "noisy", "enhanced", "out")]
        found, _, call.messages = pulse("score", *folders, *options)
        assert found == status, call.messages
        return json.loads((tmp_path / "out/results.json").read_text())

    return call


@pytest.mark.parametrize("gain", [0.01, 1, 30])
def test_si_snr_equals_an_independent_librarys(gain):
    clean = calls(1).astype(np.float64)
    estimate = 0.3 * clean + gain * noise(1)
    expected = fast_bss_eval.numpy.si_sdr(clean[None], estimate[None])[0]
    assert si_snr(estimate, clean) == pytest.approx(expected, abs=1e-4)


def test_means_have_students_interval(score):
    results = score()
    values = [clip["output"]["si_snr"] - clip["input"]["si_snr"] for clip in results["clips"]]
    assert values == pytest.approx([-20 * np.log10(0.1 + n / 9) for n in range(3)], abs=0.1)
    low, high = scipy.stats.t.interval(0.95, 2, np.mean(values), scipy.stats.sem(values))
    figure = results["summary"]["si_snri"]["output"]
    assert (figure["mean"], figure["ci95"]) == pytest.approx(((low + high) / 2, (high - low) / 2))
    assert set(results["summary"]) == {"si_snri", "si_snr", "sdr", "energy_kept"}


def test_clips_that_cannot_be_scored_are_counted_and_not_averaged(score, tmp_path):
    options = ("--speech", "true", "--extras", "none")
    before = score(*options)["summary"]["stoi"]["output"]
    tiny = noise(1)[:100]
    results = score(
        *options, silent=(np.zeros(RATE), noise(1), noise(1)), tiny=(tiny, tiny + 0.1, tiny)
    )
    assert results["summary"]["stoi"]["output"] == before
    assert results["summary"]["stoi"]["unscored"] == {
        "silent reference": 1,
        "under 0.4 s of speech": 1,
    }
    assert "| tiny | no sdr: too short |" in (tmp_path / "out/RESULTS.md").read_text()


def test_silent_output_is_a_failure_and_gives_no_mean(score, tmp_path):
    results = score(status=1, **{"a*b": (calls(1), calls(1) + noise(1), np.zeros(RATE))})
    assert results["summary"]["si_snri"]["output"]["mean"] is None
    assert "| a_b | failed: silent output |" in (tmp_path / "out/RESULTS.md").read_text()


@pytest.mark.parametrize(("lag", "gain"), [(480, 1), (-3, 1), (9000, 1), (160, 30), (0, 30)])
def test_an_output_that_is_out_of_step_is_told(lag, gain, tmp_path):
    clean = calls(2)
    sounds = {"noisy": clean + gain * noise(2), "out": np.roll(clean, lag), "clean": clean}
    noisy, out, reference = (str(write(tmp_path / f"{k}.wav", x)) for k, x in sounds.items())
    clip = score_clip(Pair(Utterance("a", "a", noisy, reference=reference), out), ["si_snr"])
    told = f"output is {'delayed' if lag > 0 else 'early'} by {abs(lag) / 16:.1f} ms"
    assert [told in warning for warning in clip.get("warnings", [])] == [True] * bool(lag)


def test_opposed_channels_are_scored_by_one_and_other_peoples_files_survive(score, tmp_path):
    (tmp_path / "out").mkdir()
    for name in ("RESULTS.md", "results.json", "report.html"):
        (tmp_path / "out" / name).write_text("mine")
    sounds = [calls(2) + gain * noise(2) for gain in (0, 1, 0.1)]
    for _ in range(2):
        clips = score(stereo=[np.stack([x, -x], 1) for x in sounds])["clips"]
    assert clips[3]["output"] == clips[0]["output"] and "channels cancel" in score.messages
    assert "channels cancel" in (tmp_path / "out/RESULTS.md").read_text()
    assert [path.read_text() for path in tmp_path.glob("out/*~")] == ["mine"] * 3


def test_a_missing_output_is_refused(score, pulse, tmp_path):
    score()
    (tmp_path / "enhanced/c1.wav").unlink()
    status, _, message = pulse(
        "score", "--noisy", tmp_path / "noisy", "--enhanced", tmp_path / "enhanced"
    )
    assert status == 1 and "has no output for c1" in message


def test_with_no_references_the_figures_are_suppression_and_energy(pulse, tmp_path):
    gains = {"noisy": 1, "enhanced": 0.5, "noise": 1, "enhanced-noise": 0.1}
    options = [
        f"--{name}={write(tmp_path / f'{name}.wav', g * noise(1))}" for name, g in gains.items()
    ]
    table = pulse("score", *options)[1]
    assert "| Suppression of noise alone (dB) | - | 20.0 |" in table
    assert "| Noisy energy kept (%) | - | 25.0 |" in table and "SNR" not in table


def test_a_crash_in_a_library_spoils_one_clip_only():
    with pytest.raises(Unscorable, match="crashed"):
        in_own_process(os._exit, 11)
    assert in_own_process(abs, -2) == 2


@pytest.mark.slow
def test_pesq_and_dnsmos(score, need):
    need(
        {"pesq", "dnsmos"} <= set(choose_metrics(True, "installed")), "the extras are not installed"
    )
    tiny = noise(1)[:100]
    summary = score("--speech", "true", tiny=(tiny, tiny, tiny))["summary"]
    assert summary["pesq"]["output"]["mean"] > summary["pesq"]["input"]["mean"]
    for name in ("pesq", "dnsmos"):
        assert (
            summary[name]["output"]["count"] == 3 and sum(summary[name]["unscored"].values()) == 1
        )
