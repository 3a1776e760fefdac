"""Curves and a few clips for TensorBoard, where that package is installed."""

import io
import logging
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from pulse.data.features import FeatureSet
from pulse.dsp.stft import istft
from pulse.inference.model import Model

logger = logging.getLogger(__name__)
_CLIPS = 3


class Curves:
    """Writes nothing until it is opened. A resumed run repeats its last points exactly.

    torch's `SummaryWriter` writes on a thread of its own, which a full disk kills.
    """

    def __init__(self) -> None:
        self._path: Path | None = None

    def open(self, folder: Path) -> None:
        if not find_spec("tensorboard"):
            return
        try:
            from torch.utils.tensorboard import summary
        except Exception as error:  # A clash of protobuf versions raises all kinds.
            logger.info("No curves are written, since tensorboard fails to load: %s", error)
            return
        self._summary: Any = summary
        self._path = folder / f"events.out.tfevents.{time.time_ns()}.{os.getpid()}"
        with suppress(OSError):  # The first event says so.
            folder.mkdir(exist_ok=True)
        logger.info("Curves and clips: tensorboard --logdir %s", folder)
        self._append(file_version="brain.Event:2")

    def add_values(self, phase: str, step: int, values: Mapping[str, float]) -> None:
        for name, value in values.items() if self._path else ():
            self._append(step=step, summary=self._summary.scalar(f"{phase}/{name}", value))

    def add_clips(self, model: Model, clips: FeatureSet, step: int) -> None:
        for index in clips.spread(_CLIPS) if self._path else ():
            spectrum = clips.spectrum(index)
            noisy, enhanced = (
                istft(part, clips.samples[index], model.stft)
                for part in (spectrum, model.enhance(spectrum))
            )
            sounds = {"noisy": noisy, "enhanced": enhanced, "removed": noisy - enhanced}
            gain = 0.9 / max(1e-30, *(np.abs(audio).max() for audio in sounds.values()))
            for kind, audio in sounds.items():
                tag = f"{clips.names[index]}/{kind}"
                self._append(
                    step=step, summary=self._summary.audio(tag, gain * audio, model.sample_rate)
                )

    def _append(self, **fields: Any) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        if not self._path:
            return
        event = Event(wall_time=time.time(), **fields)
        RecordWriter(record := io.BytesIO()).write(event.SerializeToString())
        try:
            with self._path.open("ab") as file:
                file.write(record.getvalue())
        except OSError as error:
            logger.warning("%s: %s, so the curves end here", self._path, error.strerror)
            self._path = None
