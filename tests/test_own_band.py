"""`auto` picks the rate, the frame and the clip from the recordings."""

import numpy as np
import pytest
import yaml
from helpers import RATE, TINY, calls, noise, settings, write
from scipy.signal import chirp, resample_poly

from pulse.config.scale import Scale
from pulse.data.datadir import read_datadir
from pulse.data.recordings import read_input
from pulse.data.survey import survey
from pulse.errors import PulseError

AUTO = "--sample-rate auto --clip-samples auto --n-fft auto --hop-length auto"
SONG = calls(8) + noise(8, 1)


def picked(folder, audio, rate, subtype="FLOAT"):
    scale = survey(read_input(write(folder / "a.wav", audio, rate, subtype)))
    fitted = scale.fit(settings(flags=AUTO))
    return fitted.clips.sample_rate, fitted.stft.n_fft


def hiss(seconds, rate):
    return np.random.default_rng(0).normal(0, 0.01, seconds * rate)


def sweeps(rate, seconds, period, length, *hertz):
    time = np.arange(seconds * rate) / rate % period
    return (
        0.1 * chirp(time, hertz[0], length, hertz[1]) * np.sin(np.pi * (time / length).clip(0, 1))
    )


@pytest.mark.parametrize("rate", [2000, RATE, 240_000])
def test_a_sound_that_is_played_slower_or_faster_keeps_its_samples(tmp_path, rate):
    assert picked(tmp_path, SONG, rate) == (rate, 768)


@pytest.mark.parametrize(("rate", "subtype"), [(48_000, "FLOAT"), (44_100, "PCM_16")])
def test_an_empty_band_is_dropped_unless_a_call_lies_in_it(tmp_path, rate, subtype):
    wide = resample_poly(SONG, rate, RATE)
    assert picked(tmp_path, wide, rate, subtype) == (RATE, 768)
    call = 0.2 * sweeps(rate, 8, 4, 0.1, 13_500, 14_500)
    assert picked(tmp_path, wide + call, rate, subtype)[0] >= 32_000


def test_a_band_that_holds_only_hiss_is_kept_for_the_calls_that_may_come(tmp_path):
    assert picked(tmp_path, resample_poly(SONG, 3, 1) + hiss(8, 48_000), 48_000)[0] == 48_000


def test_frames_suit_a_bat_and_a_whale(tmp_path):
    bat = sweeps(250_000, 2, 0.08, 0.005, 80_000, 40_000) + hiss(2, 250_000)
    rate, size = picked(tmp_path, bat, 250_000)
    assert rate == 250_000 and size / rate < 0.003
    for own in (2000, RATE):
        rate, size = picked(tmp_path, sweeps(own, 48, 8, 3, 60, 120) + hiss(48, own), own)
        assert rate <= 4000 and size / rate > 0.15


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", (48_000, 1536, 768, 100_000)),
        ("--sample-rate 16000", (16_000, 768, 384, 50_000)),
        ("--n-fft 512 --clip-samples 9000", (48_000, 512, 256, 9000)),
        ("--frame-seconds 0.01 --clip-seconds 2", (48_000, 480, 240, 96_000)),
    ],
)
def test_what_is_set_stays_and_the_rest_follows(flags, expected):
    fitted = Scale(48_000, 0.048, 48_000, 48_000).fit(settings(flags=f"{AUTO} {flags}")).flat()
    assert (
        tuple(map(fitted.get, ("sample_rate", "n_fft", "hop_length", "clip_samples"))) == expected
    )


def test_seconds_that_would_have_no_effect_are_refused():
    with pytest.raises(PulseError, match="set n_fft to auto"):
        settings(flags="--frame-seconds 0.01")


@pytest.mark.slow
def test_a_bat_recipe_says_what_it_picked_and_has_margins_to_match(recipe, tmp_path):
    rate = 250_000
    write(tmp_path / "cave/a.wav", sweeps(rate, 3, 0.1, 0.005, 80e3, 40e3) + hiss(3, rate), rate)
    (tmp_path / "a.txt").write_text("".join(f"{n / 10}\t{n / 10 + 0.005}\n" for n in range(30)))
    data = ("--recordings", "cave", "--labels", "a.txt", "--tag", "a")
    assert "leave no gap" in recipe.run_here(*data, "--conf", "conf/pulse.yaml", fails=True)
    options = (*data, "--train-args", f"{TINY} {AUTO}")
    assert "The model's sample rate is 250000 Hz" in recipe.run_here(*options)
    assert yaml.safe_load((recipe / "exp/a/config.yaml").read_text())["sample_rate"] == rate
    (segments,) = recipe.folder.glob("data/*/train_noise/segments")
    assert len(read_datadir(segments.parent)) == 30
    assert "model.pt is up to date" in recipe.run_here(*options)
