"""Enhance audio as it arrives, with a causal model."""

import math

import numpy as np

from pulse.dsp.channels import frame_levels, linked_scores
from pulse.dsp.offset import CausalOffsetFilter
from pulse.dsp.polyphase import Polyphase
from pulse.dsp.resample import has_table
from pulse.dsp.stft import window
from pulse.errors import PulseError
from pulse.inference.streaming import Streamer


class LiveFilter:
    """Takes (channels, samples) in order, and returns the output that is final by then.

    Joined, the outputs are what the streamer gives for the whole recording.
    """

    def __init__(self, streamer: Streamer, rate: int, channels: int) -> None:
        model = streamer.model
        if not model.is_live:
            raise PulseError("this model looks ahead; for live use, train conf/pulse_live.yaml")
        if not has_table(rate, model.sample_rate):
            raise PulseError(
                f"{rate} Hz cannot be converted live to the model's {model.sample_rate} Hz; "
                "record at a usual rate"
            )
        self._streamer, self._frames = streamer, _Frames(streamer, channels)
        frame = model.stft.n_fft * rate / model.sample_rate
        self._offset = CausalOffsetFilter(frame) if model.stft.remove_offset else None
        self._inwards = Polyphase(rate, model.sample_rate)
        self._outwards = Polyphase(model.sample_rate, rate)
        inner_delay = model.stft.n_fft + self._outwards.reach
        #: The most samples by which the output lags the input.
        self.delay = self._inwards.reach + math.ceil(inner_delay * rate / model.sample_rate)
        #: The input that has no output yet: as it came, and with no offset.
        self._waiting = np.zeros((2, channels, 0), np.float32)

    def __call__(self, audio: np.ndarray, is_last: bool = False) -> np.ndarray:
        centred = self._offset(audio) if self._offset else audio
        inner = self._frames(self._inwards(centred, is_last), is_last)
        waiting = np.concatenate([self._waiting, (audio, centred)], 2)
        output = self._outwards(inner, is_last)[:, : waiting.shape[2]]
        due, self._waiting = waiting[..., : output.shape[1]], waiting[..., output.shape[1] :]
        enhanced = due[1] - output if self._streamer.keep_above_band else output
        return self._streamer.limited(enhanced, due[0])


class _Frames:
    """The STFT, the mask and the inverse, for frames that overlap by half.

    With `keep_above_band`, it returns what the mask removes.
    """

    def __init__(self, streamer: Streamer, channels: int) -> None:
        # On one frame torch spends its time between the operations, and is several times as slow.
        stft, self._step = streamer.model.stft, streamer.model.runtime.step()
        # One frame at a time is the usual call, and quicker where every shape is known.
        self._one_frame = self._step.session(threads=1, channels=channels, frames=1)
        self._state = np.zeros(self._one_frame.get_inputs()[1].shape, np.float32)
        self._links = streamer.links_channels and channels > 1
        self._hop, self._returns_removed = stft.hop_length, streamer.keep_above_band
        self._masking = streamer.masking
        taper = window(stft)
        self._analysis = stft.n_fft * taper  # As in `stft`, when it is quick.
        self._synthesis = taper / (taper**2 + np.roll(taper, self._hop) ** 2)
        self._input = np.zeros((channels, self._hop), np.float32)
        #: The second half of the last frame; none before the first.
        self._tail: np.ndarray | None = None

    def __call__(self, audio: np.ndarray, is_last: bool) -> np.ndarray:
        hop, pending = self._hop, np.concatenate([self._input, audio], 1)
        spare = -pending.shape[1] % hop if is_last else 0
        if is_last:
            pending = np.pad(pending, ((0, 0), (0, hop + spare)))
        count = pending.shape[1] // hop - 1
        self._input = pending[:, count * hop :]
        if not count:
            return audio[:, :0]
        halves = pending[:, : (count + 1) * hop].reshape(len(audio), -1, hop)
        frames = np.concatenate([halves[:, :-1], halves[:, 1:]], 2)
        spectrum = np.fft.rfft(frames * self._analysis, norm="forward")
        magnitude = np.abs(spectrum)
        session = self._one_frame if count == 1 else self._step.session(threads=1)
        scores, self._state = session.run(None, {"magnitude": magnitude, "state": self._state})
        if self._links:
            scores = linked_scores(scores, frame_levels(magnitude))
        enhanced = self._masking.apply(spectrum, scores)
        frames = np.fft.irfft(spectrum - enhanced if self._returns_removed else enhanced)
        frames *= self._synthesis
        heads, tails = frames[:, :, :hop], frames[:, :, hop:]
        if self._tail is None:
            joined = heads[:, 1:] + tails[:, :-1]
        else:
            joined = heads + np.concatenate([self._tail, tails[:, :-1]], 1)
        self._tail = tails[:, -1:]
        return joined.reshape(len(audio), -1)[:, : joined.shape[1] * hop - spare]
