"""Curves and a few clips for TensorBoard, where that package is installed."""

import logging
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from pulse.data.features import FeatureSet
from pulse.dsp.stft import istft
from pulse.inference.model import Model

logger = logging.getLogger(__name__)
_CLIPS, _FLUSH_SECONDS = 3, 10


class Curves:
    """Writes nothing until it is opened. A resumed run repeats its last points exactly."""

    def __init__(self) -> None:
        self._writer: Any = None

    def open(self, folder: Path) -> None:
        if not find_spec("tensorboard"):
            return
        try:
            from torch.utils.tensorboard import SummaryWriter
        except Exception as error:  # A clash of protobuf versions raises all kinds.
            logger.info("No curves are written, since tensorboard fails to load: %s", error)
            return
        self._writer = SummaryWriter(str(folder), flush_secs=_FLUSH_SECONDS)
        logger.info("Curves and clips: tensorboard --logdir %s", folder)

    def add_values(self, phase: str, step: int, values: Mapping[str, float]) -> None:
        for name, value in values.items() if self._writer else ():
            self._writer.add_scalar(f"{phase}/{name}", value, step)

    def add_clips(self, model: Model, clips: FeatureSet, step: int) -> None:
        for index in clips.spread(_CLIPS) if self._writer else ():
            spectrum = clips.spectrum(index)
            noisy, enhanced = (
                istft(part, clips.samples[index], model.stft)
                for part in (spectrum, model.enhance(spectrum))
            )
            sounds = {"noisy": noisy, "enhanced": enhanced, "removed": noisy - enhanced}
            gain = 0.9 / max(1e-30, *(np.abs(audio).max() for audio in sounds.values()))
            for kind, audio in sounds.items():
                tag = f"{clips.names[index]}/{kind}"
                self._writer.add_audio(tag, gain * audio, step, model.sample_rate)

    def close(self) -> None:
        if self._writer:
            self._writer.close()
