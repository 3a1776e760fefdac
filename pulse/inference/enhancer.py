"""The Python interface for enhancing arrays and tensors."""

import os
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pulse.audio.samples import Mender
from pulse.errors import PulseError, PulseWarning
from pulse.inference.events import COLUMNS, cells, confident, find_events
from pulse.inference.harm import Suspect
from pulse.inference.live import LiveFilter
from pulse.inference.model import Model
from pulse.inference.streaming import Streamer

if TYPE_CHECKING:
    from torch import Tensor

Audio = TypeVar("Audio", np.ndarray, "Tensor")
_NOT_FLOATS = "audio must be an array or tensor of floats; scale integers to [-1, 1]"


class Enhancer:
    """Removes noise with a trained model.

    Args:
        model: Path to a `model.pt`.
        mask: "soft" or "binary"; by default, what the model was trained for.
        max_attenuation_db: Lower nothing by more than this.
        keep_above_band: Pass frequencies above the model's band, in place of removing them.
        link_channels: Give all channels one mask, which keeps their differences of level and
            phase. False enhances each alone. By default, what the model's settings say.
        piece_seconds: Length of the pieces. It affects memory, and not the result.
        device: A torch device, such as "cuda".
        net: For a net of your own, its "my_module:MyClass", which allows that import.
    """

    def __init__(
        self,
        model: str | os.PathLike[str],
        *,
        mask: str | None = None,
        max_attenuation_db: float | None = None,
        keep_above_band: bool = False,
        link_channels: bool | None = None,
        piece_seconds: float | None = None,
        device: str = "cpu",
        net: str | None = None,
    ) -> None:
        loaded = Model.load(Path(model), device, net)
        self._streamer = Streamer(
            loaded, mask, max_attenuation_db, keep_above_band, piece_seconds, link_channels
        )

    @property
    def sample_rate(self) -> int:
        """The model's own rate. It enhances frequencies up to half of it."""
        return self._streamer.model.sample_rate

    def __call__(self, audio: Audio, rate: int) -> Audio:
        """Enhance float samples, shaped (samples,) or (channels, samples), at `rate` Hz.

        The result has the input's type, shape and level.
        """
        if not isinstance(audio, np.ndarray):
            enhanced = self(_as_array(audio), rate)
            return audio.new_tensor(enhanced)
        columns = self._enhance(_columns(audio, rate), int(rate))
        return columns.T.reshape(audio.shape).astype(audio.dtype)

    def suspects(self, audio: Audio, rate: int) -> list[Suspect] | None:
        """The stretches from which enhancing removes a loud sound that is unlike the model's noise.

        Each has a `start` and an `end` in seconds. None if the model has no check for harm.
        """
        if not self._streamer.model.harm_net:
            return None
        return self._streamer.watched(_columns(audio, rate), int(rate))[1].suspects()

    def events(
        self, audio: Audio, rate: int, *, threshold: float | None = None, gap: float | None = None
    ) -> list[dict[str, Any]]:
        """The rows that `pulse detect` would write, in a form that `pandas.DataFrame` takes.

        Each has `start` and `end` in seconds, `low_hz`, `high_hz`, `class` and `confidence`.
        `threshold` is the least confidence, and calls closer than `gap` seconds are joined.
        """
        columns = _columns(audio, rate)
        criteria = self._streamer.model.criteria.changed(threshold, gap)
        found = find_events(self._streamer, criteria, lambda a, b: columns[a:b], int(rate))
        rows = (cells(event, criteria.label) for event in confident(found, criteria))
        return [dict(zip(COLUMNS, row, strict=True)) for row in rows]

    def live(self, rate: int, channels: int = 1) -> "LiveStream":
        """Start enhancing a recording block by block. The model must be a live one."""
        _check_array(np.zeros(0), rate)
        if channels < 1:
            raise PulseError(f"channels is {channels}; give 1 or more")
        return LiveStream(LiveFilter(self._streamer, int(rate), channels), int(rate), channels)

    def _enhance(self, columns: np.ndarray, rate: int) -> np.ndarray:
        pieces = self._streamer.pieces(lambda start, stop: columns[start:stop], rate)
        return np.concatenate([columns[:0], *(piece.enhanced for piece in pieces)])


class LiveStream:
    """Returns as many samples as it is given: `delay` of silence, then the enhanced recording."""

    def __init__(self, live: LiveFilter, rate: int, channels: int) -> None:
        self._live, self._is_flat, self._is_finished = live, channels == 1, False
        self._mend = _mender(rate, channels, depth=3)
        #: In samples at the stream's rate.
        self.delay = live.delay
        self._ready = np.zeros((channels, self.delay), np.float32)

    def __call__(self, block: Audio) -> Audio:
        """Enhance the next float samples, shaped (samples,) or (channels, samples)."""
        if not isinstance(block, np.ndarray):
            enhanced = self(_as_array(block))
            return block.new_tensor(enhanced)
        _check_samples(block)
        rows, channels = np.atleast_2d(block), len(self._ready)
        if rows.shape[:-1] != (channels,):
            raise PulseError(f"the block has shape {block.shape}; give ({channels}, samples)")
        self._is_flat, count = block.ndim == 1, block.shape[-1]
        ready = self._joined(self._mend(rows.astype(np.float32, copy=False).T).T, is_last=False)
        self._ready = ready[:, count:]
        return ready[:, :count].reshape(block.shape).astype(block.dtype)

    def finish(self) -> np.ndarray:
        """End the recording, and return its last `delay` samples."""
        rest = self._joined(self._ready[:, :0], is_last=True)
        return rest[0] if self._is_flat else rest

    def _joined(self, rows: np.ndarray, is_last: bool) -> np.ndarray:
        if self._is_finished:
            raise PulseError("this stream has finished; start another with live()")
        self._is_finished = is_last
        return np.concatenate([self._ready, self._live(rows, is_last)], 1)


def _columns(audio: Any, rate: int) -> np.ndarray:
    """Checked and mended, as (samples, channels)."""
    array = audio if isinstance(audio, np.ndarray) else _as_array(audio)
    _check_array(array, rate)
    columns = np.atleast_2d(array).T.astype(np.float32, copy=False)
    return _mender(rate, columns.shape[1], depth=4)(columns)


def _mender(rate: int, channels: int, depth: int) -> Mender:
    """`depth` is the stack level of the user's call."""
    warn = partial(warnings.warn, category=PulseWarning, stacklevel=depth)
    return Mender("audio", rate, channels, warn)


def _as_array(audio: Any) -> np.ndarray:
    # Whoever has a tensor has imported torch.
    if not ((torch := sys.modules.get("torch")) and isinstance(audio, torch.Tensor)):
        raise PulseError(_NOT_FLOATS)
    is_half = audio.dtype in (torch.float16, torch.bfloat16)
    return (audio.float() if is_half else audio).detach().cpu().numpy()


def _check_samples(audio: np.ndarray) -> None:
    if audio.dtype.kind != "f":
        raise PulseError(_NOT_FLOATS)
    if not np.isfinite(audio).all():
        raise PulseError("audio holds NaN or infinite samples")


def _check_array(audio: np.ndarray, rate: int) -> None:
    _check_samples(audio)
    if audio.ndim not in (1, 2) or (audio.ndim == 2 and len(audio) > max(audio.shape[1], 16)):
        raise PulseError(f"audio has shape {audio.shape}; give (samples,) or (channels, samples)")
    if rate < 1 or rate != int(rate):
        raise PulseError(f"rate is {rate}; give the sample rate in whole Hz")
