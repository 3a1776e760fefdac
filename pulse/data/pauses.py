"""Find the noise in noisy recordings: the stretches in which nothing stands out."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pulse.audio.reader import open_audio
from pulse.config.scale import Scale
from pulse.data.cutting import pause_of
from pulse.data.datadir import Utterance, by_recording
from pulse.data.survey import power_frames
from pulse.dsp.channels import cancels, strong_channel, to_mono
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
# A pause goes on across so many hops, if nothing plainly stands out in them.
_LONGEST_BREAK = 6
# A pause is left out if one that is this many times as long lies within reach.
_MUCH_LONGER, _REACH = 1.6, 75
# Near-silence, and a fade that leads to it, lie this far below the pauses round them.
_SILENT_DB, _FADED_DB = 20, 4
# Where muting outlasts the noise, it is told by lying far below that, and below full scale.
_MUTED_DB, _MUTED_DBFS = 30, -85
# A pause that is long enough to hear, and one that stage 1 takes out of the noisy audio.
_AUDIBLE, _WAIT = 16, 290
_FEW_PAUSES, _MOST_PAUSES = 50, 300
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


class _Pause(NamedTuple):
    stretch: Utterance
    hops: int
    #: Its median power, in dB of full scale.
    level: float
    #: How far its worst band stands out on average, which shows a sound too faint for any frame.
    doubt: float


def find_pauses(noisy: Sequence[Utterance], scale: Scale) -> tuple[list[Utterance], list[str]]:
    """The pauses of measured utterances, and any warnings. Raises if they would not serve."""
    tally = _Tally()
    found = [p for group in by_recording(noisy).values() for p in _pauses_in(group, scale, tally)]
    warnings = _judge(tally)
    # A microphone may be muted for a whole file.
    least = _muted_level([pause.level for pause in found])
    taken = _clearest([pause for pause in found if pause.level > least])
    share = sum(pause.hops for pause in taken) / tally.heard
    logger.info("No noise was given, so %.0f%% of the noisy audio is taken for noise", 100 * share)
    return [pause.stretch for pause in taken], warnings


def _clearest(pauses: list[_Pause]) -> list[_Pause]:
    """Where most pauses are long there is noise to spare, so only the surest need be checked.

    Where they are not, as in speech or in crackling noise, all are needed to cover its kinds.
    """
    short = np.quantile([pause.hops for pause in pauses], 0.25)
    if short < _AUDIBLE:
        return pauses
    doubts = sorted(pause.doubt for pause in pauses if pause.hops >= short)
    if len(doubts) <= _FEW_PAUSES:
        return [pause for pause in pauses if pause.hops >= _AUDIBLE]
    most = doubts[min(max(len(doubts) // 2, _FEW_PAUSES), _MOST_PAUSES)]
    return [p for p in pauses if p.hops >= _WAIT or (p.hops >= short and p.doubt < most)]


def _pauses_in(group: Sequence[Utterance], scale: Scale, tally: _Tally) -> Iterator[_Pause]:
    """Those of one recording."""
    with open_audio(group[0].source) as reader:
        hop = max(16, round(scale.frame_seconds * reader.rate / _HOPS_A_FRAME))
        bins = max(_BINS_A_BAND, round(hop * min(1, scale.rate / reader.rate)) - 1)
        for start, stop in _chunks(group, reader.rate, hop):
            samples = reader.read(start, stop)
            if len(samples) < 2 * _SHORTEST_PAUSE * hop:
                continue
            audio = to_mono(samples, strong_channel(samples) if cancels(samples) else None)
            audio = audio - np.median(audio[:: len(audio) // 1000 + 1])
            peak = max(float(np.abs(audio).max()), 1e-30)
            power = power_frames(audio / peak, np.hanning(2 * hop))[:, 1 : bins + 1]
            level = 10 * np.log10(power.mean(1) + 1e-30) + 20 * np.log10(peak)
            quiet, worst = _quiet(power, level, tally)
            for first, last in _longest_runs(quiet).tolist():
                # Each frame stands for the hop at its middle.
                span = ((start + (n + 0.5) * hop) / reader.rate for n in (first, last))
                measures = float(np.median(level[first:last])), float(worst[first:last].mean())
                yield _Pause(pause_of(group[0], *span), last - first, *measures)


def _chunks(utterances: Sequence[Utterance], rate: int, hop: int) -> Iterator[tuple[int, int]]:
    done = 0
    for utterance in utterances:
        # Segments may overlap.
        start, stop = max(done, round(utterance.start * rate)), round(utterance.stop * rate)
        if stop > start:
            count = -(-(stop - start) // (_CHUNK_HOPS * hop))
            yield from pairwise(np.linspace(start, stop, count + 1).astype(int).tolist())
            done = stop


def _longest_runs(quiet: np.ndarray) -> np.ndarray:
    """A scrap beside a longer pause has the same noise, and more of the sounds' echoes."""
    runs = np.flatnonzero(np.diff(quiet, prepend=False, append=False)).reshape(-1, 2)
    lengths, own = runs[:, 1] - runs[:, 0], np.zeros(len(quiet), int)
    own[quiet] = np.repeat(lengths, lengths)
    longest = ndimage.maximum_filter1d(own, 2 * _REACH + 1)[runs.sum(1) // 2]
    return runs[_MUCH_LONGER * lengths >= np.minimum(longest, _NEIGHBOURHOOD)]


def _quiet(power: np.ndarray, level: np.ndarray, tally: _Tally) -> tuple[np.ndarray, np.ndarray]:
    """Which frames of (frames, bins) are in a pause, and how far their worst bands stand out."""
    quiet, worst = np.zeros(len(power), bool), np.zeros(len(power))
    # Silence, as between a recorder's triggers, is neither sound nor noise. The frames beside it
    # are partly silent.
    is_heard = ndimage.binary_erosion(power.sum(1) > 1e-12 * power.sum(1).max(), border_value=1)
    if is_heard.sum() < _SHORTEST_PAUSE:
        return quiet, worst
    found, plain, standing_out, heard_worst = _classify(power[is_heard])
    if (is_silent := is_heard & _near_silence(level, level[is_heard][found])).any():
        is_heard &= ~is_silent
        if is_heard.sum() < _SHORTEST_PAUSE:
            return quiet, worst
        found, plain, standing_out, heard_worst = _classify(power[is_heard])
    quiet[is_heard], worst[is_heard] = found, heard_worst
    quiet = ndimage.binary_opening(quiet, np.ones(_SHORTEST_PAUSE))
    tally.heard += len(plain)
    tally.found += int(quiet.sum())
    tally.plain += int(plain.sum())
    tally.standing_out += int(standing_out.sum())
    tally.tonal += len(plain) * (_share_in_tones(power[is_heard]) > _TONAL)
    return quiet, worst


def _near_silence(level: np.ndarray, pause_levels: np.ndarray) -> np.ndarray:
    """Dither, a muted microphone or a codec's lead-in, and the fades beside them or at an end."""
    if not len(pause_levels):
        return np.zeros(len(level), bool)
    usual = np.median(pause_levels[pause_levels > _muted_level(pause_levels)])
    is_silent = ndimage.median_filter(level, 3, mode="nearest") < usual - _SILENT_DB
    is_faded = is_silent | (level < usual - _FADED_DB)
    return ndimage.binary_dilation(
        ndimage.binary_propagation(is_silent, mask=is_faded, border_value=1)
    )


def _muted_level(pause_levels: Sequence[float] | np.ndarray) -> float:
    return min(float(np.quantile(pause_levels, 0.95)) - _MUTED_DB, _MUTED_DBFS)


def _classify(power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The frames in a pause, in a plain one and in a plain sound, and their worst bands."""
    worst, mean, whole = _over_background(power)
    plain = (worst < _PLAIN_WORST) & (mean < _PLAIN_MEAN) & (whole < _PLAIN_WHOLE)
    plain = ndimage.binary_erosion(plain, border_value=1)
    rise = ndimage.uniform_filter1d(whole + mean / 2 + worst / 12, _SHORTEST_PAUSE)
    quietest = rise <= ndimage.percentile_filter(rise, _QUIETEST_PERCENT, _NEIGHBOURHOOD)
    shortest = np.ones(_SHORTEST_PAUSE)
    quiet = ndimage.binary_opening(plain | (quietest & (whole < _QUIET_WHOLE)), shortest)
    standing_out = (worst > _PLAIN_SOUND) | (whole > _QUIET_WHOLE)
    breaks = ndimage.binary_closing(quiet, np.ones(_LONGEST_BREAK + 1)) & ~quiet
    quiet |= breaks & ~ndimage.binary_propagation(breaks & standing_out, mask=breaks)
    return quiet, ndimage.binary_opening(plain, shortest), standing_out, worst


def _over_background(power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each frame's log power over the background: its worst band's, its mean band's, the whole's.

    The background is each band's lower envelope. An opening takes away sounds shorter than its
    window, and still follows a sudden change of noise.
    """
    count = power.shape[1] // _BINS_A_BAND
    bands = power[:, : count * _BINS_A_BAND].reshape(len(power), count, -1).mean(2, np.float64)
    # A codec fills the bands at its cut-off only now and then, which is no sound.
    bands += 1e-10 * bands.mean() + 0.01 * np.median(bands[::4])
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
