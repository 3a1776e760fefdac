"""Synthetic sounds, which stand for everything that neither folder holds.

Times are in frames and frequencies in cycles a sample, so they suit any sample rate.
"""

from functools import lru_cache

import numpy as np

from pulse.config.settings import StftSettings
from pulse.data.augment import smooth_curve
from pulse.data.sampling import generator
from pulse.dsp.quick_stft import quick_stft

# At 16 kHz, from 70 Hz to 6 kHz.
_PITCHES = (0.0044, 0.375)
_VOICE_PITCHES = (0.005, 0.022)
_VOICE_SHARE, _STEADY_SHARE, _HISS_SHARE = 0.4, 0.15, 0.12
_TABLE = 2048
_POINTS_A_FRAME = 8
# Making a sound costs more than learning from it, so each is drawn several times.
_USES, _IN_USE = 4, 48


def drawn_sound(
    seed: int, draws: float, frames: int, stft: StftSettings, rng: np.random.Generator
) -> np.ndarray:
    """One of the sounds that are in use after about that many draws. It must not be changed."""
    return _numbered_sound(seed, int(draws / _USES + rng.integers(_IN_USE)), frames, stft)


@lru_cache(maxsize=2 * _IN_USE)
def _numbered_sound(seed: int, number: int, frames: int, stft: StftSettings) -> np.ndarray:
    return synthetic_sound(frames, stft, generator(seed, "made-up sound", number))


def synthetic_sound(frames: int, stft: StftSettings, rng: np.random.Generator) -> np.ndarray:
    """The STFT, (frames, bins), of notes with gliding pitch, or of one unbroken tone."""
    is_steady = rng.random() < _STEADY_SHARE
    is_voice = rng.random() < _VOICE_SHARE
    pitch = _log_uniform(*(_VOICE_PITCHES if is_voice else _PITCHES), rng)
    audio = np.zeros((frames - 1) * stft.hop_length, np.float32)
    colour = np.zeros((frames, stft.bins), np.float32)
    length, pause = _log_uniform(3, 30, rng), _log_uniform(0.5, 16, rng)
    rolloff = rng.uniform(0.3, 1.5) if is_voice else rng.uniform(0.3, 4)
    formants_db = rng.uniform(4, 10) if is_voice else rng.uniform(0, 6)
    start = 0 if is_steady else int(min(rng.exponential(pause), frames / 2))
    while start < frames - 2:
        wanted = frames if is_steady else max(2, round(length * rng.lognormal(0, 0.5)))
        span = min(wanted, frames - 1 - start)
        samples = slice(start * stft.hop_length, (start + span) * stft.hop_length)
        count = samples.stop - samples.start
        if not is_steady and rng.random() < _HISS_SHARE:
            note, shape = 0.4 * rng.standard_normal(count), _band(stft.bins, rng)
        else:
            note = _tone(count, span, pitch * rng.lognormal(0, 0.15), rolloff, rng)
            shape = _formants(span + 1, stft.bins, formants_db, rng)
        audio[samples] = note * _envelope(count, span, is_steady, rng)
        colour[start : start + span + 1] = shape
        start += span + int(rng.exponential(pause))
    return quick_stft(audio, stft) * colour


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _wander(points: int, knots: int, rng: np.random.Generator) -> np.ndarray:
    return np.interp(np.linspace(0, knots - 1, points), np.arange(knots), rng.normal(size=knots))


def _stretched(curve: np.ndarray, count: int) -> np.ndarray:
    return np.repeat(curve, -(-count // len(curve)))[:count]


def _tone(
    count: int, frames: int, pitch: float, rolloff: float, rng: np.random.Generator
) -> np.ndarray:
    points = frames * _POINTS_A_FRAME
    glide = _log_uniform(0.02, 0.25, rng) * _wander(points, 2 + frames // 10, rng)
    warble = _log_uniform(0.002, 0.04, rng) * _wander(points, 2 + 2 * frames, rng)
    pitches = np.minimum(pitch * np.exp(glide + warble), 0.48)
    orders = np.arange(1, 1 + min(int(0.5 / pitches.max()), _TABLE // 16))
    harmonics = orders**-rolloff * np.exp(2j * np.pi * rng.random(len(orders)))
    period = np.fft.irfft(np.append(0, harmonics), _TABLE)
    phase = np.cumsum(_stretched(pitches * _TABLE, count)).astype(np.int64)
    return (period / period.std())[phase % _TABLE]


def _envelope(count: int, frames: int, is_steady: bool, rng: np.random.Generator) -> np.ndarray:
    points = frames * 4 * _POINTS_A_FRAME
    level = np.exp(rng.uniform(0, 0.7) * _wander(points, 2 + frames // 6, rng))
    if not is_steady:
        arch = np.sin(np.pi * np.linspace(0, 1, points) ** rng.uniform(0.4, 1.2)).clip(0)
        level *= arch ** rng.uniform(0.3, 1.5) * rng.lognormal(0, 0.5)
    return _stretched(level, count)


def _formants(frames: int, bins: int, depth_db: float, rng: np.random.Generator) -> np.ndarray:
    first, last = (smooth_curve(bins, 14, rng).astype(np.float32) for _ in range(2))
    change = np.linspace(0, rng.random(), frames, dtype=np.float32)[:, None]
    return np.exp((first + change * (last - first)) * np.float32(depth_db / 8.7 / 1.3))


def _band(bins: int, rng: np.random.Generator) -> np.ndarray:
    centre, width = rng.uniform(0.1, 1), _log_uniform(0.03, 0.3, rng)
    return np.exp(-0.5 * ((np.linspace(0, 1, bins) - centre) / width) ** 2)
