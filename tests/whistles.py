"""Whistles in wind to train on, and grunts, which neither folder holds."""

import numpy as np
from helpers import RATE, noise, write

SMALL = (
    "--sample-rate 16000 --clip-samples 16000 --n-fft 256 --hop-length 128 --probe-steps 4 "
    "--teacher-steps 40 --prior 0.6 --rounds 3 --validations 1 --select last --batch-size 4"
)


def grunts(seconds):
    """Low and buzzy, where the whistles that the models learn from are high and pure."""
    time = np.arange(int(seconds * RATE)) / RATE
    phase = 2 * np.pi * np.cumsum(170 + 25 * np.sin(5 * time)) / RATE
    tone = sum(np.sin(order * phase) / order for order in range(1, 13))
    return (tone * np.sin(2 * np.pi * 2.5 * time).clip(0)).astype(np.float32)


def whistles(seconds, seed):
    rng, time = np.random.default_rng(seed), np.arange(int(seconds * RATE)) / RATE
    envelope = np.sin(2 * np.pi * (3 * time + rng.random())).clip(0)
    return (0.15 * envelope * np.sin(2 * np.pi * rng.uniform(3000, 4000) * time)).astype(np.float32)


def wind(seconds, seed):
    """Gusty in half of the training clips; seeds from 900 on are for the tests, and are calm."""
    return noise(seconds, 4 * seed + (seed >= 900 or seed % 2))


def with_grunts(seconds, start, end):
    bed, sound = wind(seconds, 900), np.zeros(seconds * RATE, np.float32)
    sound[start * RATE : end * RATE] = 5 * bed.std() * grunts(end - start)
    return bed + sound, sound


def write_folders(folder):
    """Returns the options that give them to run.sh."""
    for seed in range(24):
        write(folder / f"noisy/{seed}.wav", whistles(1, seed) + wind(1, seed))
        write(folder / f"noise/{seed}.wav", wind(1, 100 + seed))
    return "--noisy", folder / "noisy", "--noise", folder / "noise"
