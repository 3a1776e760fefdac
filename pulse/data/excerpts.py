"""Read stretches of recordings as mono audio at the recipe's rate."""

import math
from collections import OrderedDict
from contextlib import ExitStack

import numpy as np

from pulse.errors import PulseError
from pulse.io.audio import AudioReader, open_audio
from pulse.io.resample import FILTER_REACH, resample

_OPEN_FILES = 32


class ExcerptReader:
    """Keeps recent recordings open, so that a pipe runs once and not once a clip."""

    def __init__(self, rate: int, channel: int | str = "mean") -> None:
        self.rate, self.channel = rate, channel
        self._open: OrderedDict[str, tuple[ExitStack, AudioReader]] = OrderedDict()

    def read(self, source: str, start: int, stop: int) -> np.ndarray:
        """Samples `start` to `stop`, as if the whole recording had been resampled first."""
        reader = self._reader(source)
        common = math.gcd(reader.rate, self.rate)
        up, down = self.rate // common, reader.rate // common
        margin = 0 if up == down else math.ceil(FILTER_REACH / min(up, down))
        first, last = max(0, start // up - margin), -(-stop // up) + margin
        mono = self._mono(reader, reader.read(first * down, last * down))
        wanted = resample(mono, reader.rate, self.rate)[start - first * up : stop - first * up]
        return np.pad(wanted, (0, stop - start - len(wanted)))

    def read_native(self, source: str, start: int, stop: int) -> tuple[np.ndarray, int]:
        """The same stretch at the recording's own rate, and that rate."""
        reader = self._reader(source)
        samples = reader.read(start * reader.rate // self.rate, stop * reader.rate // self.rate)
        return self._mono(reader, samples), reader.rate

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1][0].close()

    def _mono(self, reader: AudioReader, samples: np.ndarray) -> np.ndarray:
        if reader.channels == 1:
            return samples[:, 0]
        if isinstance(self.channel, str):
            return samples.mean(1)
        if self.channel > reader.channels:
            raise PulseError(
                f"{reader.name}: has {reader.channels} channels, and 'channel' is {self.channel}; "
                "choose a lower one, or 'mean'"
            )
        return samples[:, self.channel - 1]

    def _reader(self, source: str) -> AudioReader:
        if source not in self._open:
            if len(self._open) >= _OPEN_FILES:
                self._open.popitem(last=False)[1][0].close()
            stack = ExitStack()
            self._open[source] = stack, stack.enter_context(open_audio(source))
        self._open.move_to_end(source)
        return self._open[source][1]
