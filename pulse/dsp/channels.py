"""Make one channel of several, or one mask for them, without losing a sound that one holds."""

from collections.abc import Sequence

import numpy as np

from pulse.dsp.masking import Scores

_FRAME, _MOST_FRAMES = 256, 8192
# Unrelated channels leave 1/channels of their power in the mean. Opposed ones leave much less.
_CANCELLED = 0.4
_LEAST_SHARE, _LEAST_BINS = 0.02, 16
#: A channel is dead in a frame whose `frame_levels` are this far below another's: 60 dB.
DEAD_BELOW = float(np.log(1000))
LEAST_MAGNITUDE = 1e-20


def cancels(samples: np.ndarray) -> bool:
    """Whether the mean of (frames, channels) loses the sound, or what stands out in it."""
    length, channels = samples.shape
    if channels == 1 or length < _FRAME:
        return False
    frames = samples[: length // _FRAME * _FRAME].reshape(-1, _FRAME, channels)
    frames = frames[:: len(frames) // _MOST_FRAMES + 1]
    frames = (frames - frames.mean(1, keepdims=True)) * np.hanning(_FRAME)[:, None]
    spectra = np.fft.rfft(frames, axis=1)
    apart, together = (np.abs(spectra) ** 2).mean(2), np.abs(spectra.mean(2)) ** 2
    # A call stands out from its band at other times; a steady tone, from its neighbours.
    steady = np.median(apart, axis=0)
    around = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(steady, 8, "edge"), 17), 1)
    standing_out = apart > 10 * np.minimum(steady, around)
    return any(
        bins.sum() >= _LEAST_BINS
        and apart[bins].sum() > _LEAST_SHARE * apart.sum()
        and together[bins].sum() < _CANCELLED / channels * apart[bins].sum()
        for bins in (np.ones_like(standing_out), standing_out)
    )


def strong_channel(samples: np.ndarray) -> int:
    """The first channel, from 0, that is not much weaker than the strongest."""
    power = samples.var(0)
    return int(np.argmax(power >= power.max() / 2))


def to_mono(samples: np.ndarray, channel: int | None) -> np.ndarray:
    """That channel if there is one, or else the mean."""
    has_it = channel is not None and channel < samples.shape[1]
    return samples[:, channel] if has_it else samples.mean(1)


def frame_levels(magnitude: np.ndarray) -> np.ndarray:
    """(..., frames, bins) -> (..., frames, 1): the mean log, which rumble and hum hardly move."""
    return np.log(magnitude + LEAST_MAGNITUDE).mean(-1, keepdims=True)


def linked_scores(scores: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(channels, frames, bins) -> (frames, bins): keep a bin if any channel would keep it."""
    return scores.min(0, initial=np.inf, where=_is_alive(levels))


def linked(channels: Sequence[Scores], levels: np.ndarray) -> Scores:
    """One for all. A bin's taps come from the channel that has its lowest score."""
    audio, events, taps, harm = zip(*channels, strict=True)
    one_filter = taps[0]
    if one_filter.size:
        chosen = np.where(_is_alive(levels), audio, np.inf).argmin(0)
        one_filter = np.take_along_axis(np.stack(taps), chosen[None, None], 0)[0]
    return Scores(
        linked_scores(np.stack(audio), levels),
        linked_scores(np.stack(events), levels),
        one_filter,
        None if harm[0] is None else linked_scores(np.stack(harm), levels),
    )


def _is_alive(levels: np.ndarray) -> np.ndarray:
    """A net knows no levels, and could take a dead channel's ticks for sounds."""
    return levels >= levels.max(0) - DEAD_BELOW
