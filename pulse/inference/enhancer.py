"""The Python interface for enhancing arrays and tensors."""

import os
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch

from pulse.errors import PulseError
from pulse.inference.harm import Suspect
from pulse.inference.model import Model
from pulse.inference.streaming import Streamer

Audio = TypeVar("Audio", np.ndarray, torch.Tensor)


class Enhancer:
    """Removes noise with a trained model.

    Args:
        model: Path to a `model.pt`.
        mask: "soft" or "binary"; by default, what the model was trained for.
        max_attenuation_db: Lower nothing by more than this.
        keep_above_band: Pass frequencies above the model's band, in place of removing them.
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
        piece_seconds: float | None = None,
        device: str = "cpu",
        net: str | None = None,
    ) -> None:
        loaded = Model.load(Path(model), device, net)
        self._streamer = Streamer(loaded, mask, max_attenuation_db, keep_above_band, piece_seconds)

    @property
    def sample_rate(self) -> int:
        """The model's own rate. It enhances frequencies up to half of it."""
        return self._streamer.model.sample_rate

    def __call__(self, audio: Audio, rate: int) -> Audio:
        """Enhance float samples, shaped (samples,) or (channels, samples), at `rate` Hz.

        The result has the input's type, shape and level.
        """
        if isinstance(audio, torch.Tensor):
            is_half = audio.dtype in (torch.float16, torch.bfloat16)
            array = (audio.float() if is_half else audio).detach().cpu().numpy()
            return torch.from_numpy(self(array, rate)).to(audio)
        _check_array(audio, rate)
        columns = np.atleast_2d(audio).T.astype(np.float32, copy=False)
        return self._enhance(columns, int(rate)).T.reshape(audio.shape).astype(audio.dtype)

    def suspects(self, audio: Audio, rate: int) -> list[Suspect] | None:
        """The stretches from which enhancing removes sound that is unlike the model's noise.

        Each has a `start` and an `end` in seconds. None if the model has no check for harm.
        """
        if not self._streamer.model.witness:
            return None
        array = audio.detach().float().cpu().numpy() if isinstance(audio, torch.Tensor) else audio
        _check_array(array, rate)
        columns = np.atleast_2d(array).T.astype(np.float32, copy=False)
        return self._streamer.watched(columns, int(rate))[1].suspects()

    def _enhance(self, columns: np.ndarray, rate: int) -> np.ndarray:
        pieces = self._streamer.pieces(lambda start, stop: columns[start:stop], rate)
        return np.concatenate([columns[:0], *(piece.enhanced for piece in pieces)])


def _check_array(audio: np.ndarray, rate: int) -> None:
    if not isinstance(audio, np.ndarray) or audio.dtype.kind != "f":
        raise PulseError("audio must be an array or tensor of floats; scale integers to [-1, 1]")
    if audio.ndim not in (1, 2) or (audio.ndim == 2 and len(audio) > max(audio.shape[1], 16)):
        raise PulseError(f"audio has shape {audio.shape}; give (samples,) or (channels, samples)")
    if not np.isfinite(audio).all():
        raise PulseError("audio holds NaN or infinite samples")
    if rate < 1 or rate != int(rate):
        raise PulseError(f"rate is {rate}; give the sample rate in whole Hz")
