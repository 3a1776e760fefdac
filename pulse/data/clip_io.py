"""Read stretches of recordings as mono audio, and write them as clips with a data directory."""

import hashlib
import logging
import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import soundfile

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
        #: The recordings whose channels were seen to cancel.
        self.cancelling: set[str] = set()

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
                self.cancelling.add(source)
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


# Write clips as audio files with a data directory. Any job may write any clip.


@dataclass(frozen=True)
class PlannedClip:
    id: str
    #: At most this many.
    samples: int
    #: Reads its audio, and then its reference if it has one.
    make: Callable[[], list[np.ndarray]]
    has_reference: bool = False
    #: Each goes to a table `utt2NAME`.
    facts: dict[str, object] = field(default_factory=dict)


#: Its id, its samples or 0 if it was silent, whether it has a reference, and its facts.
WrittenClip = tuple[str, int, bool, dict[str, object]]
_KINDS = ("audio", "clean")


def write_clip(clip: PlannedClip, folder: Path, rate: int) -> tuple[WrittenClip, list[Path]]:
    sounds = clip.make()
    if not len(sounds[0]) or sounds[0].min() == sounds[0].max():
        return (clip.id, 0, False, {}), []
    paths = [folder / kind / f"{clip.id}.wav" for kind in _KINDS[: len(sounds)]]
    for path, samples in zip(paths, sounds, strict=True):
        write_audio(path, samples.astype(np.float32), rate)
    return (clip.id, len(sounds[0]), clip.has_reference, clip.facts), paths


def list_clips(clips: Sequence[WrittenClip], folder: Path, rate: int) -> dict[str, str]:
    """Write a set's tables, and return digests of its samples."""
    if silent := [name for name, samples, *_ in clips if not samples]:
        write_text(folder / "silent.txt", "\n".join(silent) + "\n")
        logger.warning("%s: left out as digital silence: %s", folder / "silent.txt", some(silent))
    if len(silent) == len(clips):
        raise PulseError(
            f"{folder}: no clip has any sound; add recordings or, if their channels "
            "cancel, set 'channel: 1'"
        )
    utterances, checksums = [], {kind: hashlib.sha256() for kind in _KINDS}
    tables: dict[str, dict[str, object]] = defaultdict(dict)
    for name, samples, has_reference, facts in (clip for clip in clips if clip[1]):
        paths = {kind: str(folder / kind / f"{name}.wav") for kind in _KINDS[: 1 + has_reference]}
        for kind, path in paths.items():
            with open(path, "rb") as file:
                checksums[kind].update(soundfile.read(file, dtype="float32")[0].tobytes())
        source, reference, seconds = paths["audio"], paths.get("clean"), samples / rate
        utterances.append(
            Utterance(name, name, source, reference=reference, recording_seconds=seconds)
        )
        for key, value in facts.items():
            tables[f"utt2{key}"][name] = value
    write_datadir(folder, utterances)
    for key, table in tables.items():
        write_table(folder / key, table)
    minutes = sum(utterance.seconds for utterance in utterances) / 60
    logger.info("%s: %d clips, %.1f minutes", folder.name, len(utterances), minutes)
    return {kind: checksum.hexdigest()[:16] for kind, checksum in checksums.items()}
