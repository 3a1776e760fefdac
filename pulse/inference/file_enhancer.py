"""Enhance one file to another, keeping its length, rate, channels and level."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from pulse.inference.detection import EventDetector
from pulse.inference.output_plan import Target
from pulse.inference.streaming import Streamer
from pulse.io.audio import AudioReader, open_audio
from pulse.io.audio_writer import Encoding, audio_writer, choose_encoding

logger = logging.getLogger(__name__)


class _WouldClip(Exception):
    def __init__(self, peak: float) -> None:
        self.peak = peak


def enhance_file(
    streamer: Streamer, target: Target, labels: str | None, advance: Callable[[float], object]
) -> int:
    """Returns the file's rate. `labels` is a form of labels; `advance` hears of each share done."""
    with open_audio(target.source) as reader:
        paths = filter(None, (target.output, target.noise_output))
        values = reader.frames * reader.channels
        outputs = {path: choose_encoding(path, reader.subtype, values) for path in paths}
        try:
            detector, frames = _write(streamer, reader, outputs, 1.0, advance)
        except _WouldClip as clipping:
            # Rare, so a second pass costs less than always going through a scratch file.
            floats = {path: form for path, e in outputs.items() if (form := e.as_float())}
            if len(floats) == len(outputs):
                outputs, gain, cure = floats, 1.0, "written with float samples"
            else:
                gain = 0.999 / clipping.peak
                cure = f"lowered by {-20 * np.log10(gain):.2f} dB"
            logger.warning("%s: would clip, so it is %s", target.output, cure)
            detector, frames = _write(streamer, reader, outputs, gain, lambda _: None)
    if reader.cut_short:
        logger.warning("%s: the file is cut short; enhanced as far as it goes", target.source)
    if labels and target.labels:
        detector.write(target.labels, labels, frames / reader.rate)
    return reader.rate


def _write(
    streamer: Streamer,
    reader: AudioReader,
    outputs: dict[Path, Encoding],
    gain: float,
    advance: Callable[[float], object],
) -> tuple[EventDetector, int]:
    stft, model_rate = streamer.model.stft, streamer.model.sample_rate
    detector = EventDetector(stft.hop_length / model_rate, model_rate / stft.n_fft)
    peak, frames = 0.0, 0
    with ExitStack() as stack:
        files = [
            (stack.enter_context(audio_writer(path, reader.rate, reader.channels, form)), form)
            for path, form in outputs.items()
        ]
        for piece in streamer.pieces(reader.read, reader.rate):
            parts = (piece.enhanced, piece.noisy - piece.enhanced)
            for (file, encoding), samples in zip(files, parts, strict=False):
                if encoding.clips:
                    peak = max(peak, gain * float(np.abs(samples).max()))
                # libsndfile's Vorbis encoder overflows its stack on long writes.
                for start in range(0, len(samples), 1 << 16):
                    file.write(gain * samples[start : start + (1 << 16)])
            detector.add(piece.scores)
            frames += len(piece.noisy)
            advance(len(piece.noisy) / reader.frames)
        if peak > 1:
            raise _WouldClip(peak)
    return detector, frames
