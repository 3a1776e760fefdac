"""What real recordings suffer: steps in level, empty bands, lossy coding and clipping."""

import numpy as np

from pulse.config.settings import StftSettings
from pulse.config.tuning import TUNING
from pulse.data.augment import Mix
from pulse.dsp.quick_stft import quick_stft
from pulse.dsp.stft import istft


def add_faults(mix: Mix, stft: StftSettings) -> None:
    """Each at its share, in the order in which they would befall a recording."""
    if mix.rng.random() < TUNING.clipped_share:
        clip_peaks(mix, stft)
    for share, fault in (
        (TUNING.level_step_share, step_level),
        (TUNING.empty_band_share, empty_band),
        (TUNING.lossy_share, drop_bands),
    ):
        if mix.rng.random() < share:
            fault(mix)


def clip_peaks(mix: Mix, stft: StftSettings) -> None:
    """Each part keeps its own distortion, so that a clipped call is kept whole."""
    samples = (mix.frames - 1) * stft.hop_length
    target, noise = (istft(part, samples, stft) for part in (mix.target, mix.noise))
    level = np.abs(target + noise) + 1e-20
    gain = np.minimum(1, mix.rng.uniform(0.1, 0.6) * level.max() / level).astype(np.float32)
    mix.target, mix.noise = (quick_stft(gain * part, stft) for part in (target, noise))


def step_level(mix: Mix) -> None:
    """A quiet stretch: a lead-in, a fade, a muted microphone, or a machine that stops."""
    rng, frames = mix.rng, mix.frames
    length = np.exp(rng.uniform(np.log(2), np.log(0.6 * frames + 2)))
    start = rng.choice([0, frames - length, rng.uniform(0, frames - length)])
    ramp = 0.5 if rng.random() < 0.6 else rng.uniform(1, 30)
    times = np.arange(frames)
    distance = np.maximum(start - times, times - start - length)
    gain = np.maximum((distance / ramp).clip(0, 1) ** rng.uniform(1, 3), _gain(-80, -10, rng))
    gain = gain.astype(np.float32)[:, None]
    mix.noise = mix.noise * gain
    if rng.random() < 0.75:
        dither = rng.standard_normal((frames, 2 * mix.noise.shape[1]), np.float32)
        mix.target = mix.target * gain
        mix.noise = mix.noise + dither.view(np.complex64) * (float(gain.min()) * 0.1)


def empty_band(mix: Mix) -> None:
    """Audio from a lower sample rate, a codec's low-pass filter or a telephone."""
    rng, frequency = mix.rng, np.linspace(0, 1, mix.noise.shape[1])
    stop = (frequency - rng.uniform(0.2, 0.95)) / rng.uniform(0.01, 0.08)
    if rng.random() < 0.25:
        stop = np.maximum(stop, 1 - frequency / rng.uniform(0.01, 0.06))
    gain = (_gain(-100, -40, rng) ** stop.clip(0, 1)).astype(np.float32)
    mix.noise = mix.noise * gain
    # A sound in a band that has no noise must be kept too.
    if rng.random() < 0.75:
        mix.target = mix.target * gain


def drop_bands(mix: Mix) -> None:
    """A codec that is short of bits leaves holes in the weak bands, and most in the high ones."""
    rng, (frames, bins) = mix.rng, mix.noise.shape
    shape = int(rng.integers(2, 6)), int(rng.integers(4, 4 + bins // 10))
    chance = rng.uniform(0.1, 0.9) * np.linspace(rng.uniform(-3, 0.5), 1, bins // shape[1] + 1)
    holes = rng.random((frames // shape[0] + 1, len(chance))) < chance
    holes = holes.repeat(shape[0], 0).repeat(shape[1], 1)[:frames, :bins]
    holes &= np.abs(mix.target) < 2 * np.abs(mix.noise).mean(0)
    gain = np.where(holes, np.float32(_gain(-50, -12, rng)), np.float32(1))
    mix.target, mix.noise = mix.target * gain, mix.noise * gain


def _gain(least_db: float, most_db: float, rng: np.random.Generator) -> float:
    return 10 ** (rng.uniform(least_db, most_db) / 20)
