"""Find the noise in noisy recordings: the stretches in which nothing stands out."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from pulse.audio.reader import open_audio
from pulse.config.scale import Scale
from pulse.data.cutting import pause_of
from pulse.data.datadir import Utterance, by_recording
from pulse.data.survey import power_frames, read_mono
from pulse.errors import PulseError

logger = logging.getLogger(__name__)
# Lengths are in hops, of which three make a frame of the model: 16 ms for speech and birds.
_HOPS_A_FRAME, _CHUNK_HOPS = 3, 4000
_SHORTEST_PAUSE, _LONGEST_SOUND, _NEIGHBOURHOOD = 5, 95, 195
_SHORTEST_SWELL, _CHANCE_RISE = 24, 0.3
_BINS_A_BAND = 4
# The log of steady noise's mean power over its lower envelope.
_ENVELOPE_BIAS = 0.62
# The limits of a plain pause, each the log of a power over the background's: in the worst band,
# which finds a faint whistle; in the mean band; and in the whole.
_PLAIN_WORST, _PLAIN_MEAN, _PLAIN_WHOLE = 1.6, 0.35, 0.45
# Noise that crackles or throbs has no plain pauses, so the quietest moments count too.
_QUIETEST_PERCENT, _QUIET_WHOLE = 20, 1.0
_PLAIN_SOUND = 2.3
# The shares of the audio, and the number of hops, by which the outcome is judged.
_LEAST_FOUND, _LEAST_PLAIN, _FEW_PLAIN = 0.05, 0.005, 0.03
_LEAST_HOPS = 30
_MOSTLY_PLAIN, _LITTLE_SOUND, _TONAL = 0.6, 0.1, 0.3

_NEEDS_NOISE = "record the noise alone, and give it as --noise"


@dataclass
class _Tally:
    """Counts of hops."""

    heard: int = 0
    found: int = 0
    plain: int = 0
    standing_out: int = 0
    #: In stretches whose background is mostly steady tones.
    tonal: int = 0


def find_pauses(noisy: Sequence[Utterance], scale: Scale) -> tuple[list[Utterance], list[str]]:
    """The pauses of measured utterances, and any warnings. Raises if they would not serve."""
    tally, pauses = _Tally(), []
    for group in by_recording(noisy).values():
        with open_audio(group[0].source) as reader:
            hop = max(16, round(scale.frame_seconds * reader.rate / _HOPS_A_FRAME))
            bins = max(_BINS_A_BAND, round(hop * min(1, scale.rate / reader.rate)) - 1)
            for start, stop in _chunks(group, reader.rate, hop):
                audio = read_mono(reader, start, stop)
                if len(audio) < 2 * _SHORTEST_PAUSE * hop:
                    continue
                quiet = _quiet(power_frames(audio, np.hanning(2 * hop))[:, 1 : bins + 1], tally)
                # Each frame stands for the hop at its middle.
                edges = np.flatnonzero(np.diff(quiet, prepend=False, append=False))
                times = (start + (edges.reshape(-1, 2) + 0.5) * hop) / reader.rate
                pauses += [pause_of(group[0], *span) for span in times.tolist()]
    return pauses, _judge(tally)


def _chunks(utterances: Sequence[Utterance], rate: int, hop: int) -> Iterator[tuple[int, int]]:
    done = 0
    for utterance in utterances:
        # Segments may overlap.
        start, stop = max(done, round(utterance.start * rate)), round(utterance.stop * rate)
        if stop > start:
            count = -(-(stop - start) // (_CHUNK_HOPS * hop))
            yield from pairwise(np.linspace(start, stop, count + 1).astype(int).tolist())
            done = stop


def _quiet(power: np.ndarray, tally: _Tally) -> np.ndarray:
    """Which frames of (frames, bins) are in a pause."""
    quiet = np.zeros(len(power), bool)
    # Digital silence, as between a recorder's triggers, is neither sound nor noise.
    is_heard = power.sum(1) > 1e-12 * power.sum(1).max()
    # The frames beside it are partly silent.
    is_heard = ndimage.binary_erosion(is_heard, border_value=1)
    if is_heard.sum() < _SHORTEST_PAUSE:
        return quiet
    worst, mean, whole = _over_background(power[is_heard])
    plain = (worst < _PLAIN_WORST) & (mean < _PLAIN_MEAN) & (whole < _PLAIN_WHOLE)
    plain = ndimage.binary_erosion(plain, border_value=1)
    level = ndimage.uniform_filter1d(whole + mean / 2 + worst / 12, _SHORTEST_PAUSE)
    quietest = level <= ndimage.percentile_filter(level, _QUIETEST_PERCENT, _NEIGHBOURHOOD)
    quiet[is_heard] = plain | (quietest & (whole < _QUIET_WHOLE))
    quiet = ndimage.binary_opening(quiet, np.ones(_SHORTEST_PAUSE))
    tally.heard += len(plain)
    tally.found += int(quiet.sum())
    tally.plain += int(ndimage.binary_opening(plain, np.ones(_SHORTEST_PAUSE)).sum())
    tally.standing_out += int(((worst > _PLAIN_SOUND) | (whole > _QUIET_WHOLE)).sum())
    tally.tonal += len(plain) * (_share_in_tones(power[is_heard]) > _TONAL)
    return quiet


def _over_background(power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each frame's log power over the background: its worst band's, its mean band's, the whole's.

    The background is each band's lower envelope. An opening takes away sounds shorter than its
    window, and still follows a sudden change of noise.
    """
    count = power.shape[1] // _BINS_A_BAND
    bands = power[:, : count * _BINS_A_BAND].reshape(len(power), count, -1).mean(2, np.float64)
    bands += 1e-10 * bands.mean()
    slow = np.log(ndimage.convolve1d(bands, np.full(7, 1 / 7), axis=0))
    envelope = ndimage.grey_opening(slow, (_LONGEST_SOUND, 1))
    # A gust or a wave raises nearly all bands alike, and for longer than a click does.
    rise = np.maximum(np.quantile(slow - envelope, 0.25, axis=1) - _CHANCE_RISE, 0)
    swell = ndimage.grey_opening(rise, _SHORTEST_SWELL)
    floor = np.exp(envelope + swell[:, None] + _ENVELOPE_BIAS)
    raised = np.maximum(ndimage.convolve1d(bands, np.full(3, 1 / 3), axis=0), floor)
    above = np.log(raised / floor)
    return above.max(1), above.mean(1), np.log(raised.sum(1) / floor.sum(1))


def _share_in_tones(power: np.ndarray) -> float:
    steady = np.median(power, axis=0)
    # The lowest bins hold rumble and mains hum, which nobody wants.
    around = ndimage.grey_opening(steady, 5)
    return float((steady - around)[4:].sum() / max(steady.sum(), 1e-30))


def _judge(tally: _Tally) -> list[str]:
    found, plain, standing_out, tonal = (
        count / max(1, tally.heard)
        for count in (tally.found, tally.plain, tally.standing_out, tally.tonal)
    )
    if tally.found < _LEAST_HOPS or found < _LEAST_FOUND or plain < _LEAST_PLAIN:
        raise PulseError(
            "the noisy recordings have no usable pauses to learn the noise from; a sound that "
            f"never pauses needs a noise folder: {_NEEDS_NOISE}"
        )
    is_steady = plain > _MOSTLY_PLAIN and tonal > 0.5
    if tally.standing_out < _LEAST_HOPS or (is_steady and standing_out < _LITTLE_SOUND):
        raise PulseError(
            "the noisy recordings have no usable pauses: they sound alike throughout, so a steady "
            f"or very faint sound would be taken for noise and removed; {_NEEDS_NOISE}"
        )
    logger.info("No noise was given, so %.0f%% of the noisy audio is taken for noise", 100 * found)
    if is_steady or standing_out < _LITTLE_SOUND:
        return [
            f"Something stands out in only {standing_out:.0%} of the noisy audio, and all that is "
            f"steady will be removed as noise. If the sound you want is steady, {_NEEDS_NOISE}."
        ]
    if plain < _FEW_PLAIN:
        return [
            "The recordings hardly pause, so what was taken for noise probably holds some of the "
            f"sound you want. Listen to it; if it does, {_NEEDS_NOISE}."
        ]
    return []
