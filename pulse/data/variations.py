"""Alter a target or a noise into another of its kind, so that a few recordings stand for many."""

import numpy as np

from pulse.config.tuning import TUNING
from pulse.data.augment import Mix, equalised
from pulse.data.sampling import mean_power


def vary(mix: Mix, amount: float) -> None:
    """Each variation at `amount` times its share."""
    for share, variation in (
        (TUNING.chorus_share, make_chorus),
        (TUNING.target_equaliser_share, equalise_target),
        (TUNING.tempo_share, stretch_target),
        (TUNING.reverberant_share, reverberate_target),
        (TUNING.warped_share, warp_noise),
    ):
        if mix.rng.random() < amount * share:
            variation(mix)


def make_chorus(mix: Mix) -> None:
    """Shifted copies fill the pauses. A net that has always heard pauses removes a chorus."""
    rng, chorus = mix.rng, mix.target.copy()
    for _ in range(rng.integers(1, TUNING.most_callers)):
        gain = 10 ** rng.uniform(-0.5, 0) * np.exp(2j * np.pi * rng.random())
        chorus += np.roll(mix.target, rng.integers(len(chorus)), 0) * np.complex64(gain)
    mix.target = _as_strong(chorus, mix.target)


def equalise_target(mix: Mix) -> None:
    """Another throat, or another microphone."""
    shape = TUNING.target_equaliser_db, TUNING.target_equaliser_terms
    mix.target = _as_strong(equalised(mix.target, *shape, mix.rng), mix.target)


def stretch_target(mix: Mix) -> None:
    """Longer or shorter calls, at the same pitch."""
    mix.target = _at_random_tempo(mix.target, TUNING.most_tempo, mix.rng)


def reverberate_target(mix: Mix) -> None:
    """Each bin gains a tail of noise that decays in one to ten frames."""
    decay, level = np.exp(-(10 ** -mix.rng.random())), 10 ** mix.rng.uniform(-1.5, 0)
    frames, bins = mix.target.shape
    fading = decay ** np.abs(np.arange(frames)[:, None] - np.arange(1, frames + 1))
    # Cut off where it is inaudible, since denormal numbers are slow.
    response = np.tril(level * (1 - decay) * fading * (fading > 1e-9), -1)
    tail = response.astype(np.float32) @ np.square(np.abs(mix.target))
    hiss = mix.rng.standard_normal((frames, 2 * bins), np.float32).view(np.complex64)
    mix.target = mix.target + np.sqrt(tail / 2) * hiss


def warp_noise(mix: Mix) -> None:
    """Another pitch and tempo. Above the recorded band, the spectrum is mirrored."""
    last = mix.noise.shape[1] - 1
    bins = np.rint(np.arange(last + 1) * TUNING.most_warp ** mix.rng.uniform(-1, 1)).astype(int)
    noise = mix.noise[:, last - np.abs(last - bins)]
    mix.noise = _at_random_tempo(noise, TUNING.most_warp, mix.rng)


def _as_strong(spectrum: np.ndarray, other: np.ndarray) -> np.ndarray:
    return spectrum * (mean_power(other) / max(mean_power(spectrum), 1e-30)) ** 0.5


def _at_random_tempo(spectrum: np.ndarray, most: float, rng: np.random.Generator) -> np.ndarray:
    """Frames are repeated or dropped. A mask net sees no phase, so that need not stay true."""
    frames = len(spectrum)
    places = rng.uniform(0, frames) + np.arange(frames) * most ** rng.uniform(-1, 1)
    return spectrum[places.astype(int) % frames]
