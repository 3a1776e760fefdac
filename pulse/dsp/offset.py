"""Take the DC offset out of audio, by subtracting a slowly sliding mean.

The mean is of the samples that exist, so a constant offset makes no step at a file's edges. Its
window tapers, or a faint echo of each loud sound would come through. Digital silence stays silent.
"""

import numpy as np

#: The window's length, in frame lengths. A sound as low as the first bin changes by under 0.2%.
WINDOW_FRAMES = 16
#: The centred window, which moves by blocks of half a frame.
TAPER = np.hanning(2 * WINDOW_FRAMES + 2)[1:-1]
#: With no look ahead, so many zeros in a row count as digital silence. A power of two.
SILENT_SAMPLES = 32


def offset_reach(frame: int, is_causal: bool) -> int:
    """The samples that bear on a sample: to each side, or before it if `is_causal`."""
    return frame * (WINDOW_FRAMES if is_causal else WINDOW_FRAMES // 2 + 1)


def without_offset(audio: np.ndarray, frame: float, start: int = 0) -> np.ndarray:
    """(samples,) of a recording, from its sample `start` on. `frame` is a length in samples."""
    if not len(audio):
        return audio
    block = max(1, round(frame / 2))
    before, after = start % block, -(start + len(audio)) % block
    rows = np.pad(audio, (before, after)).reshape(-1, block)
    counts = np.full(len(rows), block)
    counts[0] -= before
    counts[-1] -= after
    is_heard = (rows != 0).any(1)
    total, weight = (np.convolve(terms, TAPER) for terms in (rows.sum(1), counts * is_heard))
    # The mean at each block's edges, and a straight line between them.
    means = (total / np.maximum(weight, 1e-9))[len(TAPER) // 2 - 1 :][: len(rows) + 1]
    edges = np.stack([means[:-1], means[1:]], 1) * is_heard[:, None]
    ramp = np.arange(block, dtype=np.float32) / block
    rows -= edges.astype(np.float32) @ np.stack([1 - ramp, ramp])
    return rows.reshape(-1)[before : before + len(audio)]


class CausalOffsetFilter:
    """Takes (..., samples) in order. Its window is a triangle: a trailing mean, taken twice."""

    def __init__(self, frame: float) -> None:
        size = max(1, int(WINDOW_FRAMES / 2 * frame))
        self._first, self._second = _TrailingMean(size), _TrailingMean(size)
        self._recent: np.ndarray | None = None

    def __call__(self, audio: np.ndarray) -> np.ndarray:
        if not audio.size:
            return audio
        centred = audio - self._second(self._first(audio)).astype(np.float32)
        if self._recent is None:
            self._recent = np.ones((*audio.shape[:-1], SILENT_SAMPLES - 1), bool)
        is_silent = np.concatenate([self._recent, audio == 0], -1)
        self._recent, run = is_silent[..., 1 - SILENT_SAMPLES :], 1
        if is_silent.any():
            while run < SILENT_SAMPLES:
                is_silent, run = is_silent[..., run:] & is_silent[..., :-run], 2 * run
            centred[is_silent] = 0
        return centred


class _TrailingMean:
    """The mean of the last `size` samples, or of all so far while they are fewer."""

    def __init__(self, size: int) -> None:
        self._size, self._seen = size, 0
        self._past: np.ndarray | None = None
        self._sum: np.ndarray | float = 0.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        size, count = self._size, values.shape[-1]
        if self._past is None:
            self._past = np.zeros((*values.shape[:-1], size), values.dtype)
        # What enters the window less what leaves it, summed in float64, which does not drift.
        sums = values.astype(np.float64)
        sums[..., :size] -= self._past[..., :count]
        sums[..., size:] -= values[..., :-size]
        sums[..., 0] += self._sum
        np.cumsum(sums, -1, out=sums)
        self._sum = sums[..., -1].copy()
        self._past = np.concatenate([self._past[..., count:], values[..., -size:]], -1)
        if (early := min(count, size - self._seen)) > 0:
            sums[..., :early] *= size / np.arange(self._seen + 1, self._seen + early + 1)
        self._seen += count
        sums *= 1 / size
        return sums
