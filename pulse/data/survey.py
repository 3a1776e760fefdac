"""Measure recordings' spectra: the band that they fill, and the frame length that suits them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pulse.audio.reader import AudioReader, open_audio
from pulse.config.scale import FRAME_SIZES, USUAL_FRAME, USUAL_SCALE, USUAL_SIZE, Scale
from pulse.data.datadir import Utterance, by_recording
from pulse.dsp.channels import cancels, strong_channel, to_mono
from pulse.errors import PulseError

# Power spectrograms of recordings at their own rates, for measuring them before any training.


def read_mono(reader: AudioReader, start: int, stop: int) -> np.ndarray:
    """With no offset and a peak of 1, so that no measure depends on the level."""
    samples = reader.read(start, stop)
    if not len(samples):
        return samples[:, 0]
    audio = to_mono(samples, strong_channel(samples) if cancels(samples) else None)
    audio = audio - np.median(audio[:: len(audio) // 1000 + 1])
    return audio / max(float(np.abs(audio).max()), 1e-30)


def power_frames(audio: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """(frames, bins) of whole frames that overlap by half. White noise gives its variance."""
    frames = sliding_window_view(audio, len(taper))[:: len(taper) // 2]
    # Or digital silence beside an offset would leak into the lowest bins, and seem to be noise.
    frames = frames - frames.mean(1, keepdims=True)
    spectra = np.fft.rfft(frames * (taper / np.linalg.norm(taper)).astype(np.float32))
    return spectra.real**2 + spectra.imag**2


# Measure the band that recordings fill, and the length of frame that suits their sound.

_KILOHERTZ = (1, 2, 4, 8, 12, 16, 22.05, 24, 32, 44.1, 48, 96, 192, 256, 384)
_RATES = [round(1000 * rate) for rate in _KILOHERTZ]
_EXCERPTS, _EXCERPT_SAMPLES, _CLEAREST_EXCERPTS = 96, 1 << 18, 48
# Its side lobes are low enough to show an empty band.
_TAPER = np.kaiser(768, 12)
# No microphone or wind falls by this much in half an octave; a resampler or a codec does.
_CLIFF = 1e-3
# Steady noise passes this many times its mean power in one bin of 400.
_STANDING_OUT = 6
# Frames that pack the sound to within this of the best are as good as the best.
_TOLERANCE_DB = 2.0
_SIZES = (*FRAME_SIZES, 2304, 3072, 4608, 6144, 12_288, 24_576)
# A frame may be shortened by this much, to keep the whole band.
_MOST_SHORTENING = 1.5


@dataclass(frozen=True)
class _Excerpt:
    audio: np.ndarray
    rate: int
    #: (frames, bins), and each bin's steady background.
    power: np.ndarray
    floor: np.ndarray

    def excess(self, band_rate: int) -> np.ndarray:
        """For each bin in the band, how much stands out from the background."""
        ratio = (self.power / self.floor)[:, _bins(0, band_rate / self.rate)]
        return np.log(np.maximum(ratio / (2 * _STANDING_OUT), 1)).mean(0)


def survey(utterances: Sequence[Utterance]) -> Scale:
    """Judged on excerpts that are spread over the set. Files that cannot be read do not count."""
    by_rate = defaultdict(list)
    for excerpt in _excerpts(utterances):
        by_rate[excerpt.rate].append(excerpt)
    if not by_rate:
        return USUAL_SCALE
    band = max(_RATES[0], *(_band_rate(group) for group in by_rate.values()))
    excerpts = [excerpt for group in by_rate.values() for excerpt in group]
    excerpts.sort(key=lambda excerpt: -excerpt.excess(band).mean())
    frame = _frame_seconds(excerpts[:_CLEAREST_EXCERPTS], band)
    longest = _MOST_SHORTENING * FRAME_SIZES[-1]
    # A slow sound in a wide band would need huge frames, so it gives up the part that is idle.
    wanted = USUAL_SIZE if frame > 2 * USUAL_FRAME else longest
    least = max(round(wanted / frame), 3 * _highest_hertz(excerpts, band))
    rate = min(rate for rate in (*_RATES, band) if rate >= min(least, band))
    rate = band if round(frame * band) <= longest else rate
    return Scale(rate, min(frame, longest / rate), band, max(by_rate))


def _excerpts(utterances: Sequence[Utterance]) -> Iterator[_Excerpt]:
    # Every utterance counts alike, since the lengths may not be known yet.
    chosen = utterances[:: -(-len(utterances) // _EXCERPTS)]
    for group in by_recording(chosen).values():
        with suppress(PulseError), open_audio(group[0].source) as reader:
            for utterance in group:
                first = round(utterance.start * reader.rate)
                last = min(reader.frames, round((utterance.end or 1e9) * reader.rate))
                count = min(_EXCERPTS // len(chosen), -(-(last - first) // _EXCERPT_SAMPLES))
                starts = np.linspace(first, max(first, last - _EXCERPT_SAMPLES), max(count, 0) + 2)
                for start in starts[1:-1].astype(int).tolist():
                    audio = read_mono(reader, start, min(last, start + _EXCERPT_SAMPLES))
                    if len(audio) >= 2 * len(_TAPER) and audio.any():
                        power = power_frames(audio, _TAPER)
                        # Of steady noise, the 30th percentile is -ln(0.7) of the mean.
                        floor = np.quantile(power, 0.3, axis=0) / -np.log(0.7)
                        floor += 1e-4 * power.mean(0) + 1e-12 * power.mean() + 1e-30
                        yield _Excerpt(audio, reader.rate, power, floor)


def _bins(low: float, high: float, size: int = len(_TAPER)) -> slice:
    """Those between two shares of the whole band."""
    return slice(round(low * size / 2), round(high * size / 2) + 1)


def _band_rate(excerpts: Sequence[_Excerpt]) -> int:
    """The lowest usual rate that holds all that was recorded."""
    own, floor = excerpts[0].rate, np.mean([excerpt.floor for excerpt in excerpts], axis=0)
    for rate in (rate for rate in _RATES if own / 32 <= rate <= own / 1.25):
        share = rate / own
        edge, beyond = _bins(0.7 * share, 0.9 * share), _bins(1.2 * share, 1)
        level = np.median(floor[edge])
        # A resampler's filter leaves a skirt just above the band.
        falls = floor[_bins(1.05 * share, 1)].max() < level / 4
        is_empty = falls and floor[beyond].max() < _CLIFF * level
        if is_empty and not any(_has_sound(excerpt, beyond, edge) for excerpt in excerpts):
            return rate
    return own


def _has_sound(excerpt: _Excerpt, beyond: slice, edge: slice) -> bool:
    """Whether a passing sound shows there that is more than a faint image of a lower one."""
    least = np.maximum(100 * excerpt.floor[beyond], np.median(excerpt.floor[edge]) / 10)
    images = 1e-4 * excerpt.power.max(1, keepdims=True)
    return bool((excerpt.power[:, beyond] > np.maximum(least, images)).any())


def _highest_hertz(excerpts: Sequence[_Excerpt], band: int) -> float:
    """The top of what stands out; the top of the band if nothing does."""
    tops = []
    for excerpt in excerpts:
        below = np.cumsum(excerpt.excess(band))
        # Chance alone gives far less than this.
        if below[-1] > 0.02:
            tops.append((np.searchsorted(below, 0.95 * below[-1]) + 2) * excerpt.rate / len(_TAPER))
    return float(max(tops, default=band / 2))


def _frame_seconds(excerpts: Sequence[_Excerpt], rate: int) -> float:
    """The usual frame if it packs the sound well, or else the good one nearest the usual size."""
    longest = np.median([len(excerpt.audio) / excerpt.rate for excerpt in excerpts]) / 4
    frames = [USUAL_FRAME, *(size / rate for size in _SIZES)]
    frames = [frame for frame in frames if FRAME_SIZES[0] / rate <= frame <= longest]
    if not frames:
        return FRAME_SIZES[0] / rate
    packing = {
        frame: np.mean([_packing_db(excerpt, frame, rate) for excerpt in excerpts])
        for frame in set(frames)
    }
    good = [frame for frame in frames if packing[frame] >= max(packing.values()) - _TOLERANCE_DB]
    return min(good, key=lambda f: (f != USUAL_FRAME, abs(np.log(f * rate / USUAL_SIZE))))


def _packing_db(excerpt: _Excerpt, frame: float, band_rate: int) -> float:
    """How few of the bins hold what stands out: its mean power over its squared mean magnitude."""
    size = max(16, 2 * round(frame * excerpt.rate / 2))
    power = power_frames(np.pad(excerpt.audio, size // 2), np.hanning(size))
    floor = np.interp(np.fft.rfftfreq(size), np.fft.rfftfreq(len(_TAPER)), excerpt.floor)
    band = _bins(0, band_rate / excerpt.rate, size)
    excess = np.maximum(power[:, band] / floor[band].astype(np.float32) - _STANDING_OUT, 0)
    return float(10 * np.log10((excess.mean() + 1e-9) / (np.sqrt(excess).mean() ** 2 + 1e-9)))
