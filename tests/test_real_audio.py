"""Steps in level, near-silence, offsets, empty bands, lossy coding and clipping."""

import numpy as np
import pytest
import torch
from helpers import RATE, calls, settings, write

from pulse.config.settings import StftSettings
from pulse.data import faults
from pulse.data.augment import Mix
from pulse.data.features import write_features
from pulse.dsp.stft import istft, stft
from pulse.io.ark import read_record
from pulse.nets import build_net

STFT = StftSettings(768, 384, "sqrt_hann")
HISS = np.random.default_rng(0).normal(0, 0.02, 6 * RATE).astype(np.float32)
DITHER = np.random.default_rng(1).triangular(-1, 0, 1, 6 * RATE).round() / 32768
TIME = np.arange(len(HISS)) / RATE


def over_floor_db(audio, start, end, conf="default", flags=""):
    """The mean level of that stretch's bins over the noise floor that the net is given."""
    shape = "--sample-rate 16000 --n-fft 768 --hop-length 384 --frame-seconds 0"
    net = build_net(settings(conf, f"{shape} {flags}"))
    features = net.features(torch.from_numpy(np.abs(stft(audio, STFT)))[None])[0]
    plane = features[:, 0] if conf == "default" else features[:, :, 0]
    return plane[int(start * RATE / 384) : int(end * RATE / 384)].mean(0) / 0.35 * 10 / np.log(10)


@pytest.mark.parametrize(
    ("gain", "start"),
    [
        pytest.param(TIME > 0.25, 0.35, id="lead-in"),
        pytest.param(TIME > 3, 3.1, id="muted"),
        pytest.param((TIME < 0.75) | (TIME > 1), 0.1, id="dropout"),
        pytest.param(np.where(TIME < 3, 0.05, 1), 3.1, id="gain-step"),
        pytest.param(TIME < 3, 2.3, id="end"),
    ],
)
def test_noise_beside_a_quiet_stretch_does_not_stand_out(gain, start):
    audio, span = gain * HISS + DITHER, (start, start + 0.5)
    assert abs(over_floor_db(audio, *span).mean()) < 4
    assert over_floor_db(audio, *span, flags="--robust-floor false").mean() > 12


def test_the_live_floor_catches_up_within_a_second():
    audio = (TIME > 1) * HISS + DITHER
    assert abs(over_floor_db(audio, 1.8, 2.3, "pulse_live").mean()) < 4
    assert over_floor_db(audio, 1.8, 2.3, "pulse_live", "--robust-floor false").mean() > 12


def test_a_long_tone_still_stands_out():
    tone = 0.2 * np.sin(2 * np.pi * 1000 * TIME) * (abs(TIME - 3) < 1)
    assert over_floor_db(HISS + tone, 2.2, 3.8).max() > 25


def test_an_offset_does_not_reach_the_dump(tmp_path):
    sources = [(str(n), str(write(tmp_path / f"{n}.wav", HISS + n / 20))) for n in (0, 1)]
    places = write_features(tmp_path / "a.ark", sources, StftSettings(remove_offset=True))
    np.testing.assert_allclose(*map(read_record, places.values()), atol=1e-4)


def mixes(fault, count=20):
    """The target and the noise, before and after."""
    target, noise = stft(calls(3), STFT), stft(HISS[: 3 * RATE], STFT)
    for seed in range(count):
        fault(mix := Mix(target, noise, len(noise), np.random.default_rng(seed)))
        assert mix.target.dtype == mix.noise.dtype == np.complex64
        yield target, noise, mix.target, mix.noise


def test_a_step_in_level_lowers_some_frames_by_10_db_or_more():
    for _, noise, _, stepped in mixes(faults.step_level):
        gains = np.abs(stepped).mean(1) / np.abs(noise).mean(1)
        assert gains.min() < 0.4 * gains.max()


def test_an_empty_band_is_the_top_one_and_sometimes_holds_the_sound():
    spared = []
    for target, noise, new_target, new_noise in mixes(faults.empty_band):
        assert np.abs(new_noise[:, -1]).sum() < 0.1 * np.abs(noise[:, -1]).sum()
        np.testing.assert_array_equal(new_noise[:, 40:70], noise[:, 40:70])
        spared.append(new_target is target)
    assert 0 < sum(spared) < len(spared) / 2


def test_lossy_coding_leaves_holes_in_the_noise_and_spares_the_sound():
    for target, noise, new_target, new_noise in mixes(faults.drop_bands):
        assert (np.abs(new_noise) < 0.3 * np.abs(noise)).any()
        strong = np.abs(target) > 3 * np.abs(noise).mean()
        assert strong.any() and (new_target[strong] == target[strong]).all()


def test_the_clipped_parts_add_up_to_the_clipped_mixture():
    for target, noise, *parts in mixes(lambda mix: faults.clip_peaks(mix, STFT), 3):
        before, after = (istft(a + b, 3 * RATE, STFT) for a, b in ((target, noise), parts))
        limit = np.abs(after).max()
        assert limit < 0.61 * np.abs(before).max()
        np.testing.assert_allclose(after, before.clip(-limit, limit), atol=1e-5)
