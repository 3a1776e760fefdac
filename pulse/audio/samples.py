"""Find the samples that are not sound: corrupt values, and a triggered recorder's marks."""

from collections.abc import Callable

import numpy as np

# Corrupt values. Floats may be at any integer scale, so size alone shows little.

#: A sample is compared with this many on each side.
REACH = 128
_LEAST_CORRUPT, _LARGEST_SOUND = 4, 1e12
_SPIKE_RATIO, _LONGEST_SPIKE = 1000, 4
_FRAMES_AT_ONCE = 2**16


def is_in_range(samples: np.ndarray) -> bool:
    """False for NaN too."""
    return bool(
        samples.min(initial=0) >= -_LEAST_CORRUPT and samples.max(initial=0) <= _LEAST_CORRUPT
    )


def find_corrupt(samples: np.ndarray) -> np.ndarray:
    """Which of (frames, channels) are NaN, beyond any scale, or 60 dB above their neighbours."""
    is_corrupt = np.zeros(samples.shape, bool)
    for start in range(0, len(samples), _FRAMES_AT_ONCE):
        lead, stop = min(start, REACH), start + _FRAMES_AT_ONCE
        found = _corrupt_in_block(samples[start - lead : stop + REACH])
        is_corrupt[start:stop] = found[lead : lead + _FRAMES_AT_ONCE]
    return is_corrupt


def _corrupt_in_block(samples: np.ndarray) -> np.ndarray:
    is_corrupt = ~(np.abs(samples) <= _LARGEST_SOUND)
    sizes = np.pad(np.where(is_corrupt, 0, np.abs(samples)), ((REACH, REACH), (0, 0)))
    frames, channels = np.nonzero(sizes > _LEAST_CORRUPT)
    peers = np.zeros(len(frames), int)
    for distance in range(1, REACH + 1):
        if not len(frames):
            break
        least = sizes[frames, channels] / _SPIKE_RATIO
        for side in (-distance, distance):
            peers += sizes[frames + side, channels] > least
        frames, channels, peers = (x[peers < _LONGEST_SPIKE] for x in (frames, channels, peers))
    is_corrupt[frames - REACH, channels] = True
    return is_corrupt


def corruption_warning(name: str, seconds: float) -> str:
    return f"{name}: corrupt samples, the first at {seconds:.2f} s, are read as zeros"


class Mender:
    """Zeroes the corrupt samples in the blocks of a recording, which come in order. Warns once."""

    def __init__(self, name: str, rate: int, channels: int, warn: Callable[[str], None]) -> None:
        self._name, self._rate, self._warn = name, rate, warn
        self._recent, self._position = np.zeros((0, channels), np.float32), 0
        self.corrupt_samples = 0

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """`samples` are (frames, channels), and are not changed."""
        before, start = self._recent, self._position
        self._recent = np.concatenate([before, samples[-REACH:]])[-REACH:]
        self._position += len(samples)
        if is_in_range(samples):
            return samples
        is_corrupt = find_corrupt(np.concatenate([before, samples]))[len(before) :]
        if not is_corrupt.any():
            return samples
        if not self.corrupt_samples:
            first = start + int(is_corrupt.any(1).argmax())
            self._warn(corruption_warning(self._name, first / self._rate))
        self.corrupt_samples += int(is_corrupt.sum())
        return np.where(is_corrupt, 0, samples)


# In place of silence, an AudioMoth writes its length as 32 bits of 1 or -1, and then 224 zeros.

MARK_FRAMES = 256
_STEP, _LOW_BITS = np.float32(2**-15), 24
# No WAV file is long enough to set the top eight bits.
_MARK_END = np.repeat(np.array([-_STEP, 0], np.float32), [8, 224]).tobytes()


class TriggerMarks:
    def __init__(self) -> None:
        #: The first frame of each mark that has been seen.
        self.starts: set[int] = set()
        self._tail, self._stop = np.empty(0, np.float32), 0

    def scan(self, samples: np.ndarray, start: int) -> None:
        """`samples` are (frames, channels), from the frame `start`."""
        if samples.shape[1] != 1 or not len(samples):
            return
        tail = self._tail if start == self._stop else self._tail[:0]
        values, found = np.concatenate([tail, samples[:, 0]]), -1
        content = values.tobytes()
        while (found := content.find(_MARK_END, found + 1)) >= 0:
            first = found // values.itemsize - _LOW_BITS
            bits = values[first : first + _LOW_BITS]
            if first >= 0 and np.all(np.abs(bits) == _STEP) and bits.max() > 0:
                self.starts.add(start - len(tail) + first)
        self._tail, self._stop = values[-MARK_FRAMES:].copy(), start + len(samples)

    def within(self, start: int, stop: int) -> list[slice]:
        """The marks' places in that stretch, counted from its start."""
        firsts = (first - start for first in self.starts if start - MARK_FRAMES < first < stop)
        return [slice(max(0, first), first + MARK_FRAMES) for first in firsts]

    def warnings(self, name: str) -> list[str]:
        text = (
            f"{name}: a triggered recording, in which marks stand for the silences, so its times "
            "are not the clock's; expand it first, with the AudioMoth Configuration App"
        )
        return [text] if self.starts else []
