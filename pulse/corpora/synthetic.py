"""Synthetic calls and noises, for the demo and the tests."""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pulse.audio.writer import write_audio
from pulse.config.settings import Settings
from pulse.data.datadir import SPLITS, Sets, Utterance, scp_value

logger = logging.getLogger(__name__)
RATE = 16_000
_CALL_SAMPLES, _NOISE_SAMPLES = 50_000, 12 * RATE
_CALL_FILES = {"train": 200, "valid": 20, "test": 40}
_NOISE_FILES = {"train": 40, "valid": 8, "test": 12}


def calls(samples: int, rng: np.random.Generator) -> np.ndarray:
    """Whistles, trills and harmonic calls, with pauses between."""
    audio, start = np.zeros(samples + RATE), int(rng.uniform(0, 0.3) * RATE)
    while start < samples:
        syllable = _syllable(rng)
        for _ in range(rng.integers(1, 5)):
            if start < samples:
                audio[start : start + len(syllable)] += rng.uniform(0.5, 1) * syllable
            start += len(syllable) + int(rng.uniform(0.02, 0.1) * RATE)
        start += int(rng.uniform(0.05, 0.5) * RATE)
    return 0.1 * audio[:samples]


def _syllable(rng: np.random.Generator) -> np.ndarray:
    time = np.arange(int(rng.uniform(0.05, 0.35) * RATE)) / RATE
    progress = time / time[-1]
    octaves = rng.normal(0, 0.4) * progress + rng.normal(0, 0.2) * np.sin(np.pi * progress)
    octaves += rng.choice([0, 0.06]) * np.sin(2 * np.pi * rng.uniform(15, 45) * time)
    pitch = np.exp(rng.uniform(np.log(500), np.log(3500))) * 2**octaves
    phase, fall = 2 * np.pi * np.cumsum(pitch) / RATE, rng.uniform(0.1, 0.7)
    tone = sum(fall**k * np.sin((k + 1) * phase) * ((k + 1) * pitch < RATE / 2) for k in range(5))
    return tone * np.sin(np.pi * progress).clip(0) ** 0.7


def _hiss(samples: int, slope: float, rng: np.random.Generator) -> np.ndarray:
    hertz = np.fft.rfftfreq(samples, 1 / RATE) + 60
    bumps = np.interp(np.log(hertz), np.linspace(4, 9, 8), rng.normal(0, 0.5, 8))
    audio = np.fft.irfft(
        np.fft.rfft(rng.normal(size=samples)) * hertz**-slope * np.exp(bumps), samples
    )
    return audio / audio.std()


def _drift(samples: int, seconds: float, rng: np.random.Generator) -> np.ndarray:
    knots = rng.normal(size=2 + int(samples / RATE / seconds))
    return np.interp(np.linspace(0, len(knots) - 1, samples), np.arange(len(knots)), knots)


def _wind(samples: int, rng: np.random.Generator) -> np.ndarray:
    return _hiss(samples, rng.uniform(0.6, 1.1), rng) * np.exp(0.6 * _drift(samples, 0.8, rng))


def _stream(samples: int, rng: np.random.Generator) -> np.ndarray:
    return _hiss(samples, rng.uniform(0, 0.5), rng) * np.exp(0.15 * _drift(samples, 0.1, rng))


def _rain(samples: int, rng: np.random.Generator) -> np.ndarray:
    drops = rng.exponential(size=samples) * (rng.random(samples) < rng.uniform(5, 40) / RATE)
    splashes = np.convolve(drops, np.exp(-np.arange(200) / 40))[:samples]
    return _hiss(samples, rng.uniform(0, 0.3), rng) * (0.5 + 3 * splashes)


def _engine(samples: int, rng: np.random.Generator) -> np.ndarray:
    pitch = rng.uniform(45, 130) * (1 + 0.02 * _drift(samples, 2, rng))
    phase = 2 * np.pi * np.cumsum(pitch) / RATE
    hum = sum(rng.random() * np.sin(k * phase) / k**0.7 for k in range(1, 14))
    return hum + 0.6 * _hiss(samples, 0.5, rng) * (1 + 0.4 * np.sin(phase / 4))


NOISES: dict[str, Callable[[int, np.random.Generator], np.ndarray]] = {
    "wind": _wind,
    "stream": _stream,
    "rain": _rain,
    "engine": _engine,
}


def noise(kind: str, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Mostly one kind, with another that comes and goes."""
    other = NOISES[rng.choice(list(NOISES))](samples, rng) * _drift(samples, 3, rng).clip(0)
    return rng.uniform(0.01, 0.04) * (NOISES[kind](samples, rng) + 0.5 * other)


def add_arguments(parser: ArgumentParser) -> None:
    """This corpus has no options."""


def data_sets(options: Namespace, settings: Settings) -> Sets:
    logger.info("The calls and the noises are synthetic.")
    return synthetic_sets(options.out.parent / "synthetic")


def synthetic_sets(folder: Path) -> Sets:
    """Write the audio below `folder`, unless it is there. Each file has a seed of its own."""
    sets: Sets = {}
    for number, split in enumerate(SPLITS):
        kinds = ["calls"] * _CALL_FILES[split] + list(NOISES) * (_NOISE_FILES[split] // len(NOISES))
        for index, kind in enumerate(kinds):
            key, is_call = f"synthetic-{split}-{kind}-{index:03d}", kind == "calls"
            if not (path := folder / f"{key}.wav").exists():
                rng = np.random.default_rng([number, index])
                audio = calls(_CALL_SAMPLES, rng) if is_call else noise(kind, _NOISE_SAMPLES, rng)
                write_audio(path, audio, RATE)
            utterance = Utterance(key, key, scp_value(path), speaker=None if is_call else kind)
            sets.setdefault(f"{split}_{'clean' if is_call else 'noise'}", []).append(utterance)
    return sets
