"""Read stretches of recordings as mono audio, and write them as clips with a data directory."""

import hashlib
import logging
import math
from collections import OrderedDict, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from pulse.audio.reader import AudioReader, open_audio
from pulse.audio.writer import write_audio
from pulse.data.datadir import Utterance, write_datadir
from pulse.dsp.channels import cancels, strong_channel, to_mono
from pulse.dsp.resample import FILTER_REACH, resample
from pulse.errors import PulseError, some
from pulse.io.files import write_text
from pulse.io.kaldi_tables import write_table

logger = logging.getLogger(__name__)


# Read stretches of recordings as mono audio at the recipe's rate.

_OPEN_FILES = 32


class ExcerptReader:
    """Keeps recent recordings open, so that a pipe runs once and not once a clip."""

    def __init__(self, rate: int, channel: int | str = "mean") -> None:
        self.rate, self.channel = rate, channel
        self._open: OrderedDict[str, tuple[ExitStack, AudioReader]] = OrderedDict()
        self._cancelling: set[str] = set()

    def read(self, source: str, start: int, stop: int) -> np.ndarray:
        """Samples `start` to `stop`, as if the whole recording had been resampled first."""
        return self.read_alike([source], start, stop)[0]

    def read_alike(self, sources: Sequence[str], start: int, stop: int) -> list[np.ndarray]:
        """That stretch of a recording and of its reference, made mono in the same way."""
        stretches = [self._stretch(source, start, stop) for source in sources]
        channel = self._channel({s: x[0] for s, x in zip(sources, stretches, strict=True)})
        excerpts = [
            resample(to_mono(samples, channel), rate, self.rate)[lead : lead + stop - start]
            for samples, rate, lead in stretches
        ]
        return [np.pad(excerpt, (0, stop - start - len(excerpt))) for excerpt in excerpts]

    def read_native(self, source: str, start: int, stop: int) -> tuple[np.ndarray, int]:
        """The same stretch at the recording's own rate, and that rate."""
        reader = self._reader(source)
        samples = reader.read(start * reader.rate // self.rate, stop * reader.rate // self.rate)
        return to_mono(samples, self._channel({source: samples})), reader.rate

    def warnings(self) -> list[str]:
        if not self._cancelling:
            return []
        return [
            f"The channels of {some(sorted(self._cancelling))} cancel in their mean, as when one "
            "has the opposite polarity, so one channel is used where they do. To choose it, set "
            "'channel: 1'."
        ]

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1][0].close()

    def _stretch(self, source: str, start: int, stop: int) -> tuple[np.ndarray, int, int]:
        """With the margins that resampling needs, its rate, and the resampled margin before it."""
        reader = self._reader(source)
        common = math.gcd(reader.rate, self.rate)
        up, down = self.rate // common, reader.rate // common
        margin = 0 if up == down else math.ceil(FILTER_REACH / min(up, down))
        first, last = max(0, start // up - margin), -(-stop // up) + margin
        return reader.read(first * down, last * down), reader.rate, start - first * up

    def _channel(self, stretches: Mapping[str, np.ndarray]) -> int | None:
        """The channel to take, from 0; None for the mean."""
        for source, samples in stretches.items():
            if isinstance(self.channel, int) and 1 < samples.shape[1] < self.channel:
                raise PulseError(
                    f"{source}: has {samples.shape[1]} channels, and 'channel' is {self.channel}; "
                    "choose a lower one, or 'mean'"
                )
            if isinstance(self.channel, str) and cancels(samples):
                self._cancelling.add(source)
                return strong_channel(samples)
        return self.channel - 1 if isinstance(self.channel, int) else None

    def _reader(self, source: str) -> AudioReader:
        if source not in self._open:
            if len(self._open) >= _OPEN_FILES:
                self._open.popitem(last=False)[1][0].close()
            stack = ExitStack()
            self._open[source] = stack, stack.enter_context(open_audio(source))
        self._open.move_to_end(source)
        return self._open[source][1]


# Write clips as audio files with a data directory.


class ClipWriter:
    def __init__(self, folder: Path, rate: int) -> None:
        self.folder, self.rate = folder, rate
        self._clips: list[Utterance] = []
        self._silent: list[str] = []
        self._tables: dict[str, dict[str, object]] = defaultdict(dict)
        self._checksums = {"audio": hashlib.sha256(), "clean": hashlib.sha256()}

    def add(
        self, clip: str, audio: np.ndarray, clean: np.ndarray | None = None, **facts: object
    ) -> None:
        """Write one clip. Each of `facts` goes to a table `utt2NAME`."""
        if not len(audio) or audio.min() == audio.max():
            self._silent.append(clip)
            return
        source = self._write("audio", clip, audio)
        reference = None if clean is None else self._write("clean", clip, clean)
        seconds = len(audio) / self.rate
        self._clips.append(
            Utterance(clip, clip, source, reference=reference, recording_seconds=seconds)
        )
        for name, value in facts.items():
            self._tables[f"utt2{name}"][clip] = value

    def finish(self) -> dict[str, str]:
        """Write the tables, and return digests of the samples."""
        if self._silent:
            write_text(self.folder / "silent.txt", "\n".join(self._silent) + "\n")
            logger.warning(
                "%s: left out as digital silence: %s",
                self.folder / "silent.txt",
                some(self._silent),
            )
        if not self._clips:
            raise PulseError(
                f"{self.folder}: no clip has any sound; add recordings or, if their channels "
                "cancel, set 'channel: 1'"
            )
        write_datadir(self.folder, self._clips)
        for name, table in self._tables.items():
            write_table(self.folder / name, table)
        minutes = sum(clip.seconds for clip in self._clips) / 60
        logger.info("%s: %d clips, %.1f minutes", self.folder.name, len(self._clips), minutes)
        return {kind: checksum.hexdigest()[:16] for kind, checksum in self._checksums.items()}

    def _write(self, kind: str, clip: str, samples: np.ndarray) -> str:
        samples = samples.astype(np.float32)
        self._checksums[kind].update(samples.tobytes())
        path = self.folder / kind / f"{clip}.wav"
        write_audio(path, samples, self.rate)
        return str(path)
