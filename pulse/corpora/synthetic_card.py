"""The demo's data: synthetic recordings as they come off a recorder's card, all in one folder."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from pulse.audio.writer import write_audio
from pulse.config.settings import Settings
from pulse.corpora.synthetic import NOISES, RATE, calls, noise
from pulse.data.clips import Sets
from pulse.data.recordings import read_input, with_references

logger = logging.getLogger(__name__)
_RECORDINGS, _RECORDING_SECONDS = 32, 20
_TEST_CLIPS, _TEST_SECONDS = 40, 3
_BOUT_SECONDS, _WAIT_SECONDS, _SNR_DB = (2, 5), (0.5, 3), (-5, 10)


def add_arguments(parser: ArgumentParser) -> None:
    """This corpus has no options."""


def data_sets(options: Namespace, settings: Settings) -> Sets:
    """What `--noisy card --test-noisy test/noisy --test-clean test/clean` would give."""
    card, test = options.out.parent / "card", options.out.parent / "test"
    for index in range(_RECORDINGS):
        _record(index, _RECORDING_SECONDS, card / f"{index:03d}.wav")
    for index in range(_TEST_CLIPS):
        paths = (test / kind / f"{index:03d}.wav" for kind in ("noisy", "clean"))
        _record(_RECORDINGS + index, _TEST_SECONDS, *paths)
    logger.info("%s: the calls and the noises are synthetic", card)
    pairs = with_references(read_input(test / "noisy"), test / "clean")
    return {"train_noisy": read_input(card), "test_noisy": pairs}


def _record(seed: int, seconds: int, *paths: Path) -> None:
    """Bouts of calls in noise, and the calls alone if there is a second path."""
    if all(path.exists() for path in paths):
        return
    rng = np.random.default_rng(seed)
    bed = noise(list(NOISES)[seed % len(NOISES)], seconds * RATE, rng)
    clean, start = np.zeros_like(bed), 0
    while start < len(bed) - RATE:
        span = slice(start, start + int(rng.uniform(*_BOUT_SECONDS) * RATE))
        bout = calls(len(bed[span]), rng)
        clean[span] = bout * bed[span].std() / bout.std() * 10 ** (rng.uniform(*_SNR_DB) / 20)
        start = span.stop + int(rng.uniform(*_WAIT_SECONDS) * RATE)
    for path, audio in zip(paths, (clean + bed, clean), strict=False):
        write_audio(path, audio, RATE)
