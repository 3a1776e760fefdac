"""Enhance standard input to standard output as it arrives."""

import io
import logging
import sys
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from pulse import __version__
from pulse.audio.sources import STANDARD_STREAM, can_seek
from pulse.audio.wav_stream import WavStreamReader, WavStreamWriter, starts_as_wav
from pulse.audio.writer import choose_encoding
from pulse.inference.file_enhancer import Outcome, warn_of_harm
from pulse.inference.live import LiveFilter
from pulse.inference.outputs import Target
from pulse.inference.streaming import Streamer
from pulse.threads import Background, helper_threads

logger = logging.getLogger(__name__)
# The check for harm takes this many frames at a time, and hears the end of the last ones again.
_CHECKED_FRAMES, _LEAD_FRAMES = 1024, 192


def can_run_live(streamer: Streamer, target: Target) -> bool:
    is_piped = target.source == STANDARD_STREAM and target.audio == [STANDARD_STREAM]
    if not (streamer.model.is_live and is_piped) or sys.stdin.isatty() or can_seek(sys.stdin):
        return False
    if not (is_wav := starts_as_wav(cast(io.BufferedReader, sys.stdin.buffer))):
        logger.info("Standard input is not WAV, so the output starts once all of it has come")
    return is_wav


def enhance_live(streamer: Streamer) -> Outcome:
    reader = WavStreamReader(STANDARD_STREAM, cast(io.BufferedReader, sys.stdin.buffer))
    rate, channels = reader.rate, reader.channels
    live = LiveFilter(streamer, rate, channels)
    encoding = choose_encoding(STANDARD_STREAM, reader.subtype, 0)
    writer = WavStreamWriter(cast(io.BufferedWriter, sys.stdout.buffer), rate, channels, encoding)
    writer.start(reader.metadata, f"Enhanced by PULSE {__version__}")
    with closing(_HarmCheck(streamer, rate)) as check:
        for block in reader.blocks():
            writer.write(live(block.T).T)
            check.add(block)
        writer.write(live(np.zeros((channels, 0), np.float32), is_last=True).T)
        writer.finish()
        is_flagged = check.finish()
    for fault in dict.fromkeys(reader.faults):
        logger.warning("%s: %s; all that came was enhanced", STANDARD_STREAM, fault)
    for warning in reader.marks.warnings(STANDARD_STREAM):
        logger.warning("%s", warning)
    if (count := reader.mender.corrupt_samples) > 1:
        logger.warning("%s: %d samples were corrupt", STANDARD_STREAM, count)
    if writer.clipped:
        logger.warning(
            "%s: %d samples were clipped; send float samples", STANDARD_STREAM, writer.clipped
        )
    return Outcome(rate, is_flagged)


class _HarmCheck:
    """The harm net looks ahead, so it follows the stream on a thread of its own."""

    def __init__(self, streamer: Streamer, rate: int) -> None:
        self._streamer, self._rate, self._helper = streamer, rate, helper_threads(1)
        frame = streamer.model.frame_seconds * rate
        self._size, self._lead = round(_CHECKED_FRAMES * frame), round(_LEAD_FRAMES * frame)
        self._blocks: list[np.ndarray] = []
        #: The samples that have come, and those that have gone to the check.
        self._heard = self._checked = 0
        self._checks = Background(self._helper)
        self._is_flagged = False

    def add(self, block: np.ndarray) -> None:
        if self._streamer.model.harm_net:
            self._blocks.append(block)
            self._heard += len(block)
            if self._heard - self._checked >= self._size:
                self._submit()

    def finish(self) -> bool:
        """Whether there was a warning."""
        if self._heard > self._checked:
            self._submit()
        self._checks.wait()
        return self._is_flagged

    def close(self) -> None:
        self._helper.shutdown()

    def _submit(self) -> None:
        audio = np.concatenate(self._blocks)
        start, fresh = (self._heard - len(audio)) / self._rate, self._checked / self._rate
        self._checks.start(partial(self._check, audio, start, fresh))
        self._blocks, self._checked = [audio[-self._lead :]], self._heard

    def _check(self, audio: np.ndarray, start: float, fresh: float) -> None:
        found = self._streamer.watched(audio, self._rate)[1].suspects()
        moved = (replace(s, start=start + s.start, end=start + s.end) for s in found)
        if suspects := [suspect for suspect in moved if suspect.end > fresh]:
            self._is_flagged = True
            warn_of_harm(STANDARD_STREAM, suspects)
