"""Enhance a recording piece by piece, in memory that does not depend on its length."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pulse.dsp.masking import Masking
from pulse.dsp.polyphase import quick_resample
from pulse.dsp.quick_stft import quick_stft
from pulse.dsp.resample import FILTER_REACH
from pulse.dsp.stft import istft
from pulse.errors import PulseError
from pulse.inference.harm import HarmWatch, evidence
from pulse.inference.model import Model
from pulse.nets.window import BLOCK_FRAMES

# Samples of all channels, so that memory depends on neither the rate nor their number.
_PIECE_VALUES = 3 << 18


@dataclass(frozen=True)
class Piece:
    """A stretch of the input and its enhanced form, both (samples, channels)."""

    noisy: np.ndarray
    enhanced: np.ndarray
    #: Each channel's scores and STFT, (frames, bins), for the frames of this stretch.
    scores: list[np.ndarray]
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

    def watched(self, audio: np.ndarray, rate: int) -> tuple[np.ndarray, HarmWatch]:
        """Enhance (samples, channels), and check for harm."""
        parts, watch = [audio[:0]], HarmWatch(self.model.frame_seconds)
        for piece in self.pieces(lambda start, stop: audio[start:stop], rate, checks=True):
            parts.append(piece.enhanced)
            watch.add(piece.harm)
        return np.concatenate(parts), watch

    def pieces(
        self, read: Callable[[int, int], np.ndarray], rate: int, checks: bool = False
    ) -> Iterator[Piece]:
        """Enhance what `read(start, stop)` returns, in order and each sample once.

        A piece is processed with all the context that can reach it, and starts where the
        resampler, the frames and the net's blocks all line up, so there is no seam.
        """
        model, hop = self.model, self.model.stft.hop_length
        unit = math.lcm(hop * BLOCK_FRAMES, model.sample_rate // math.gcd(rate, model.sample_rate))
        harm_net = model.harm_net if checks else None
        reach = max(net.context_frames for net in (model.net, harm_net) if net) * hop
        reach += self._transform_reach(rate)
        values_a_second = max(rate, model.sample_rate) * read(0, 0).shape[1]
        usual = max(2 * reach, _PIECE_VALUES * model.sample_rate / values_a_second)
        wanted = self.piece_seconds * model.sample_rate if self.piece_seconds else usual
        size, margin = (
            math.ceil(length / unit) * unit * rate // model.sample_rate
            for length in (wanted, reach)
        )
        start, first, audio = 0, 0, read(0, size + margin)
        while start < first + len(audio):
            kept = slice(start - first, start - first + size)
            frames = slice(*(n * model.sample_rate // rate // hop for n in (kept.start, kept.stop)))
            channels = (self._channel(column, rate, frames, bool(harm_net)) for column in audio.T)
            enhanced, scores, spectra, harm = zip(*channels, strict=True)
            yield Piece(
                audio[kept],
                np.stack([channel[kept] for channel in enhanced], 1),
                list(scores),
                list(spectra),
                np.stack(harm) if harm_net else None,
            )
            start += size
            more = read(first + len(audio), start + size + margin)
            audio = np.concatenate([audio[max(0, start - margin) - first :], more])
            first = max(0, start - margin)

    def limited(self, enhanced: np.ndarray, noisy: np.ndarray | float) -> np.ndarray:
        if self.max_attenuation_db is None:
            return enhanced
        return enhanced + 10 ** (-self.max_attenuation_db / 20) * (noisy - enhanced)

    def _channel(
        self, audio: np.ndarray, rate: int, frames: slice, checks: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        """The audio, enhanced where those frames are; their scores, STFT and evidence of harm."""
        model = self.model
        inner = quick_resample(audio, rate, model.sample_rate)
        spectrum = quick_stft(inner, model.stft)
        # The rest of the margin only informs the statistics, so the nets are spared it.
        spill = math.ceil(self._transform_reach(rate) / model.stft.hop_length)
        heard = slice(first := max(0, frames.start - spill), frames.stop + spill)
        own = slice(frames.start - first, frames.stop - first)
        if checks:
            scores, opinion = model.checked_scores(spectrum, heard)
        else:
            scores, opinion = model.scores(spectrum, heard), None
        masked = np.zeros_like(spectrum)
        masked[heard] = self.masking.apply(spectrum[heard], scores)
        kept = istft(masked, len(inner), model.stft)
        if self.keep_above_band:
            enhanced = audio - quick_resample(inner - kept, model.sample_rate, rate)[: len(audio)]
        else:
            enhanced = quick_resample(kept, model.sample_rate, rate)[: len(audio)]
        harm = None
        if opinion is not None:
            mask = self.limited(self.masking.mask(scores[own]), 1)
            harm = evidence(spectrum[frames], mask, opinion[own])
        return self.limited(enhanced, audio), scores[own], spectrum[frames], harm

    def _transform_reach(self, rate: int) -> int:
        """The model's samples over which the STFT and the resampling spread a change."""
        return self.model.stft.n_fft + 2 * FILTER_REACH * math.ceil(self.model.sample_rate / rate)
