"""The augmentations of the default, each on its own."""

import numpy as np
import pytest

from pulse.data import variations
from pulse.data.augment import Mix, background
from pulse.data.sampling import mean_power


def varied(variation):
    """A beep as the target and as the noise, and many draws of the variation."""
    beep = np.zeros((100, 129), np.complex64)
    beep[40:50, 50] = beep[40:50, 100] = 1
    beep.flags.writeable = False
    mixes = [Mix(beep, beep, 100, np.random.default_rng(seed)) for seed in range(60)]
    for mix in mixes:
        variation(mix)
    assert all(m.target.dtype == m.noise.dtype == np.complex64 for m in mixes)
    return beep, mixes


def test_a_chorus_fills_the_pauses_and_keeps_the_pitch_and_the_power():
    beep, mixes = varied(variations.make_chorus)
    lengths = [np.count_nonzero(mix.target[:, 50]) for mix in mixes]
    assert 10 <= min(lengths) < 25 and 45 < max(lengths) <= 60
    assert {bin for mix in mixes for bin in mix.target.nonzero()[1]} == {50, 100}
    assert np.allclose([mean_power(mix.target) for mix in mixes], mean_power(beep))


def test_equalising_changes_the_tone_and_keeps_the_power():
    beep, mixes = varied(variations.equalise_target)
    assert [mean_power(mix.target) for mix in mixes] == pytest.approx(
        [mean_power(beep)] * len(mixes)
    )
    assert np.std([np.log(abs(mix.target[45, 50] / mix.target[45, 100])) for mix in mixes]) > 0.1


def test_stretching_changes_the_length_and_keeps_the_pitch():
    _, mixes = varied(variations.stretch_target)
    lengths = [np.count_nonzero(mix.target[:, 50]) for mix in mixes]
    assert min(lengths) < 9 < 11 < max(lengths)
    assert {bin for mix in mixes for bin in mix.target.nonzero()[1]} == {50, 100}


def test_an_echo_follows_the_sound_in_its_own_bins_and_is_fainter():
    beep, mixes = varied(variations.reverberate_target)
    for echo in (mix.target - beep for mix in mixes):
        assert not echo[:41].any() and echo[50, 50] and not echo[:, 51:100].any()
    assert np.mean([mean_power(mix.target - beep) for mix in mixes]) < 0.6 * mean_power(beep)


def test_warping_moves_the_noises_pitch_and_leaves_the_target():
    beep, mixes = varied(variations.warp_noise)
    pitches = [bin for mix in mixes for bin in np.flatnonzero(mix.noise[:, :70].any(0))]
    assert 50 / 1.3 - 1 <= min(pitches) < 45 < 55 < max(pitches) <= 50 * 1.3 + 1
    assert all(mix.target is beep for mix in mixes)


def test_a_residual_loses_a_call_and_keeps_a_click():
    hiss = np.random.default_rng(0).standard_normal((100, 258), np.float32).view(np.complex64)
    residual = hiss.copy()
    residual[20:26, 40:44] *= 10
    residual[70] *= 10
    gains = np.abs(background(residual) / residual)
    assert gains[21:25, 41:43].max() < 0.2 and np.median(gains[70]) > 0.999
    assert (gains[30:60] < 0.999).mean() < 0.05
