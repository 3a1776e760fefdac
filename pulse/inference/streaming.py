"""Enhance a recording piece by piece, in memory that depends on neither length nor channels."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from pulse.dsp.channels import frame_levels, linked
from pulse.dsp.masking import Masking, Scores, deep_filtered
from pulse.dsp.offset import CausalOffsetFilter, offset_reach, without_offset
from pulse.dsp.polyphase import quick_resample
from pulse.dsp.resample import FILTER_REACH
from pulse.dsp.stft import istft, stft
from pulse.errors import PulseError
from pulse.inference.harm import HarmWatch, evidence
from pulse.inference.model import Model

#: Gives the samples from `start` to `stop`, or as many as there are, as (samples, channels).
Read = Callable[[int, int], np.ndarray]
# A piece has at most so many samples of one channel at the model's rate, and of all at their own.
_PIECE_SAMPLES = 9 << 17
# The nets' context lasts seconds. Of more channels than this, it is not held all at once.
_CHANNELS_AT_ONCE = 8
_BLOCK_VALUES = 1 << 18


@dataclass(frozen=True)
class Piece:
    """A stretch of the input and its enhanced form, both (samples, channels)."""

    noisy: np.ndarray
    enhanced: np.ndarray
    #: Each channel's scores, its scores for events, and its STFT: (frames, bins) of this stretch.
    scores: list[np.ndarray]
    event_scores: list[np.ndarray]
    spectra: list[np.ndarray]
    #: For `HarmWatch`, if it was asked for and the model has a harm net.
    harm: np.ndarray | None


@dataclass(frozen=True)
class Streamer:
    """A model and the options of `Enhancer`, which describes them."""

    model: Model
    mask: str | None = None
    max_attenuation_db: float | None = None
    keep_above_band: bool = False
    piece_seconds: float | None = None
    link_channels: bool | None = None

    def __post_init__(self) -> None:
        if self.mask not in (None, "soft", "binary"):
            raise PulseError(f"mask is '{self.mask}'; choose 'soft' or 'binary'")
        if not (self.max_attenuation_db or 0) >= 0:
            raise PulseError(
                f"the attenuation limit is {self.max_attenuation_db}; give 0 dB or more"
            )
        if not (self.piece_seconds or 0) >= 0:
            raise PulseError(f"piece_seconds is {self.piece_seconds}; give a length above 0")

    @property
    def masking(self) -> Masking:
        return self.model.masking(self.mask)

    @property
    def links_channels(self) -> bool:
        own = self.model.settings.net.link_channels
        return own if self.link_channels is None else self.link_channels

    def watched(self, audio: np.ndarray, rate: int) -> tuple[np.ndarray, HarmWatch]:
        """Enhance (samples, channels), and check for harm."""
        parts, watch = [audio[:0]], HarmWatch(self.model.frame_seconds)
        for piece in self.pieces(lambda start, stop: audio[start:stop], rate, checks=True):
            parts.append(piece.enhanced)
            watch.add(piece.harm)
        return np.concatenate(parts), watch

    def pieces(self, read: Read, rate: int, checks: bool = False) -> Iterator[Piece]:
        """Enhance what `read(start, stop)` returns.

        Up to eight channels are read in order and each sample once, and more several times over.
        """
        return iter(_Cutter(self, read, rate, checks and self.model.harm_net is not None))

    def scored(self, read: Read, rate: int) -> Iterator[Piece]:
        """`pieces`, with no samples in `enhanced`."""
        return iter(_Cutter(self, read, rate, checks=False, makes_audio=False))

    def gains(self, scores: np.ndarray) -> np.ndarray:
        """What enhancing does to the magnitude of each bin."""
        return self.limited(self.masking.mask(scores), 1)

    def limited(self, enhanced: np.ndarray, noisy: np.ndarray | float) -> np.ndarray:
        if self.max_attenuation_db is None:
            return enhanced
        return enhanced + 10 ** (-self.max_attenuation_db / 20) * (noisy - enhanced)


@dataclass(frozen=True)
class _Channel:
    """A stretch of one channel, with no offset: at its own rate, at the model's, and its STFT."""

    audio: np.ndarray
    inner: np.ndarray
    spectrum: np.ndarray


class _Cutter:
    """The pieces of one recording. Its lengths and places are in frames.

    A piece is processed with all the context that can reach it, and starts where the resampler,
    the frames and the net's blocks all line up, so there is no seam.
    """

    def __init__(
        self, streamer: Streamer, read: Read, rate: int, checks: bool, makes_audio: bool = True
    ) -> None:
        self._streamer, self._read, self._rate, self._checks = streamer, read, rate, checks
        self._model = model = streamer.model
        self._makes_audio = makes_audio
        self.channels, hop, n_fft = read(0, 0).shape[1], model.stft.hop_length, model.stft.n_fft
        # Every so many frames, one is centred on a sample of the input.
        period = math.lcm(hop, model.sample_rate // math.gcd(rate, model.sample_rate)) // hop
        unit = math.lcm(period, model.runtime.extent.block_frames)
        spread = (n_fft + 2 * FILTER_REACH * math.ceil(model.sample_rate / rate)) / hop
        near = spread + model.stft.remove_offset * offset_reach(n_fft, model.is_live) / hop
        nets = (model.runtime, model.harm_net if checks else None)
        far = near + max(net.extent.context_frames for net in nets if net)
        #: How far a change spreads: by the STFT and resampling; by the offset too; and by the nets.
        self._spread, self._near = _round_up(spread, period), _round_up(near, period)
        self._far = _round_up(far, unit)
        fitting = _PIECE_SAMPLES * model.sample_rate / rate / self.channels / hop
        self.has_few_channels = self.channels <= _CHANNELS_AT_ONCE
        usual = max((1 + self.has_few_channels) * far, min(_PIECE_SAMPLES / hop, fitting))
        self._part = _round_up(max(near, fitting) / 2, period)
        seconds = streamer.piece_seconds
        self._size = _round_up(seconds / model.frame_seconds if seconds else usual, unit)

    def __iter__(self) -> Iterator[Piece]:
        return self._at_once() if self.has_few_channels else self._in_two_passes()

    def _at_once(self) -> Iterator[Piece]:
        first, audio = 0, self._read(0, 0)
        for start in count(0, self._size):
            held, first = self._samples(first), max(0, start - self._far)
            more = self._read(held + len(audio), self._samples(start + self._size + self._far))
            audio = np.concatenate([audio[self._samples(first) - held :], more])
            if len(audio) <= self._samples(start - first):
                return
            own = slice(start - first, start - first + self._size)
            channels = list(self._analysed(audio.T, first))
            yield self._piece(audio, channels, self._scores(channels, own), own)

    def _in_two_passes(self) -> Iterator[Piece]:
        """Score a few channels at a time, then mask them all, in pieces with little context."""
        for start in count(0, self._size):
            if not len(self._read(self._samples(start), self._samples(start) + 1)):
                return
            first, stop = max(0, start - self._far), start + self._size
            channels = self._analysed(self._columns(first, stop + self._far), first)
            scores = self._scores(channels, slice(start - first, stop - first))
            scored = self._heard(slice(start, stop)).start
            for part in range(start, stop, self._part):
                first, end = max(0, part - self._near), min(part + self._part, stop)
                audio = self._read(self._samples(first), self._samples(end + self._near))
                if len(audio) <= self._samples(part - first):
                    return
                heard, own = self._heard(slice(part, end)), slice(part - first, end - first)
                frames = slice(heard.start - scored, heard.stop - scored)
                shown = [its.during(frames) for its in scores]
                piece = self._piece(audio, self._analysed(audio.T, first), shown, own)
                del audio  # Before the next is read.
                yield piece
            del scores, shown

    def _columns(self, first: int, stop: int) -> Iterator[np.ndarray]:
        """Each channel of those frames."""
        begin, end = self._samples(first), self._samples(stop)
        step = math.ceil(_BLOCK_VALUES / self.channels)
        rows = np.empty((_CHANNELS_AT_ONCE, end - begin), np.float32)
        for lowest in range(0, self.channels, len(rows)):
            length, group = 0, slice(lowest, lowest + len(rows))
            for start in range(begin, end, step):
                block = self._read(start, min(start + step, end))[:, group].T
                rows[: len(block), length : length + block.shape[1]] = block
                length += block.shape[1]
            yield from rows[: self.channels - lowest, :length]

    def _analysed(self, columns: Iterable[np.ndarray], first: int) -> Iterator[_Channel]:
        """Each of these channels, which start at the frame `first`."""
        model = self._model
        frame = model.stft.n_fft * self._rate / model.sample_rate
        for audio in columns:
            if model.stft.remove_offset and model.is_live:
                audio = CausalOffsetFilter(frame)(audio)
            elif model.stft.remove_offset:
                audio = without_offset(audio, frame, self._samples(first))
            inner = quick_resample(audio, self._rate, model.sample_rate)
            yield _Channel(audio, inner, stft(inner, model.stft, quick=True))

    def _scores(self, channels: Iterable[_Channel], own: slice) -> list[Scores]:
        """Each channel's, for the frames that are heard."""
        # The rest of the context only informs the statistics, so the nets are spared it.
        heard, scores, levels = self._heard(own), [], []
        links = self._streamer.links_channels and self.channels > 1
        for channel in channels:
            scores.append(self._model.all_scores(channel.spectrum, heard, self._checks))
            if links:
                levels.append(frame_levels(np.abs(channel.spectrum[heard])))
        return [linked(scores, np.stack(levels))] * self.channels if links else scores

    def _piece(
        self, audio: np.ndarray, channels: Iterable[_Channel], scores: list[Scores], own: slice
    ) -> Piece:
        streamer, heard = self._streamer, self._heard(own)
        noisy = audio[self._samples(own.start) : self._samples(own.stop)].copy()
        inside = slice(own.start - heard.start, own.stop - heard.start)
        enhanced, spectra, harm = np.empty_like(noisy, np.float32), [], []
        for index, (channel, its) in enumerate(zip(channels, scores, strict=True)):
            spectra.append(channel.spectrum[own].copy())
            if not self._makes_audio:
                continue
            # Not `Masking.apply`, since the check for harm needs the mask too.
            mask = streamer.masking.mask(its.audio)
            kept = deep_filtered(channel.spectrum[heard], its.taps) * mask
            output = self._synthesised(channel, kept, heard)
            enhanced[:, index] = output[self._samples(inside.start) :][: len(noisy)]
            if its.harm is not None:
                gains = streamer.limited(mask[inside], 1)
                harm.append(evidence(spectra[-1], gains, its.harm[inside]))
        return Piece(
            noisy,
            streamer.limited(enhanced, noisy) if self._makes_audio else enhanced[:0],
            [its.audio[inside] for its in scores],
            [its.events[inside] for its in scores],
            spectra,
            np.stack(harm) if harm else None,
        )

    def _synthesised(self, channel: _Channel, spectrum: np.ndarray, frames: slice) -> np.ndarray:
        """The audio of that enhanced spectrum, from the first of its frames to the last."""
        model, hop = self._model, self._model.stft.hop_length
        inner = channel.inner[frames.start * hop : (frames.stop - 1) * hop]
        kept = istft(spectrum, len(inner), model.stft)
        if not self._streamer.keep_above_band:
            return quick_resample(kept, model.sample_rate, self._rate)
        audio = channel.audio[self._samples(frames.start) :]
        removed = quick_resample(inner - kept, model.sample_rate, self._rate)[: len(audio)]
        return audio[: len(removed)] - removed

    def _heard(self, own: slice) -> slice:
        """The frames whose masks bear on the audio of these."""
        return slice(max(0, own.start - self._spread), own.stop + self._spread)

    def _samples(self, frames: int) -> int:
        return frames * self._model.stft.hop_length * self._rate // self._model.sample_rate


def _round_up(length: float, unit: int) -> int:
    return math.ceil(length / unit) * unit
