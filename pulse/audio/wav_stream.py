"""WAV on a pipe, where nothing can be read twice and the length is not known."""

import io
import logging
import os
import re
import struct
import sys
from collections.abc import Iterator

import numpy as np
import soundfile

from pulse.audio.containers import RIFF
from pulse.audio.headers import CUT_SHORT, UNDERSTATED, is_placeholder, wav_header
from pulse.audio.metadata import Metadata, read_metadata, with_metadata
from pulse.audio.reader import check_limits
from pulse.audio.samples import Mender, TriggerMarks
from pulse.audio.sources import ByteRange, can_seek
from pulse.audio.writer import Encoding
from pulse.errors import PulseError

logger = logging.getLogger(__name__)

_WIDTHS = {"PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4}
_WIDTHS |= {"FLOAT": 4, "DOUBLE": 8}
_READ_BYTES, _MAX_METADATA_BYTES = 1 << 16, 1 << 24
_CURE = "pass it through 'sox - -t wav -b 16 -' first"


def starts_as_wav(stream: io.BufferedReader) -> bool:
    start = stream.peek(4)[:4]
    return bool(start) and b"RIFF".startswith(start)


class WavStreamReader:
    def __init__(self, name: str, stream: io.BufferedReader) -> None:
        self.name, self._stream = name, stream
        header = self._header(stream.read(8))
        self.rate, self.channels, self.subtype = self._layout(header)
        check_limits(name, self.rate, self.channels)
        self.metadata = read_metadata(ByteRange(io.BytesIO(header)))
        self._size = int.from_bytes(header[-4:], "little")
        #: What was wrong with the stream, once it has been read.
        self.faults: list[str] = []
        self.marks = TriggerMarks()
        # A live stream cannot be sent again, so even NaN does not end it.
        self.mender = Mender(name, self.rate, self.channels, logger.warning)

    def blocks(self) -> Iterator[np.ndarray]:
        """(frames, channels), as soon as they arrive."""
        frame_bytes, pending, position = _WIDTHS[self.subtype] * self.channels, b"", 0
        for content in self._sample_bytes():
            pending += content
            if whole := len(pending) - len(pending) % frame_bytes:
                raw, pending = io.BytesIO(pending[:whole]), pending[whole:]
                layout = self.rate, self.channels, self.subtype, "LITTLE", "RAW"
                with soundfile.SoundFile(raw, "r", *layout) as file:
                    samples = self.mender(file.read(dtype="float32", always_2d=True))
                self.marks.scan(samples, position)
                position += len(samples)
                yield samples

    def _sample_bytes(self) -> Iterator[bytes]:
        size, start = self._size, b""
        while size and not is_placeholder(size):
            yield from self._counted(size)
            if size % 2 and self._stream.peek(1)[:1] == b"\0":
                self._stream.read(1)
            start = self._after_metadata()
            if not start.startswith(b"RIFF"):
                self.faults += [UNDERSTATED] * bool(start)
                break
            header, start = self._header(start), b""
            if self._layout(header) != (self.rate, self.channels, self.subtype):
                raise PulseError(f"{self.name}: a recording of another format follows; {_CURE}")
            size = int.from_bytes(header[-4:], "little")
        yield start
        yield from iter(lambda: self._stream.read1(_READ_BYTES), b"")

    def _counted(self, size: int) -> Iterator[bytes]:
        while size and (content := self._stream.read1(min(size, _READ_BYTES))):
            size -= len(content)
            yield content
        self.faults += [CUT_SHORT] * bool(size)

    def _after_metadata(self) -> bytes:
        """The first bytes of whatever follows the samples and their tags."""
        while len(start := self._stream.read(8)) == 8 and not start.startswith(b"RIFF"):
            size = int.from_bytes(start[4:], "little")
            if re.match(rb"ID3[\2-\4]\0|TAG[ -~\0]{5}|APETAGEX", start):
                size = _MAX_METADATA_BYTES
            elif not re.match(rb"\w[\w ]{3}", start) or size > _MAX_METADATA_BYTES:
                break
            self._stream.read(size + size % 2)
        return start if len(start) == 8 else b""

    def _header(self, start: bytes) -> bytes:
        """All that comes before the samples, of which the first eight bytes were read."""
        header = start + self._stream.read(4)
        while header[8:12] == b"WAVE" and len(chunk := self._stream.read(8)) == 8:
            size = int.from_bytes(chunk[4:], "little")
            if chunk.startswith(b"data"):
                return header + chunk
            if len(header) + size > _MAX_METADATA_BYTES:
                break
            header += chunk + self._stream.read(size + size % 2)
        raise PulseError(f"{self.name}: cannot be read as audio (no whole WAV header); {_CURE}")

    def _layout(self, header: bytes) -> tuple[int, int, str]:
        try:
            info = soundfile.info(io.BytesIO(header + bytes(_READ_BYTES)))
        except soundfile.LibsndfileError as error:
            cause = error.error_string.rstrip(".")
            raise PulseError(f"{self.name}: cannot be read as audio ({cause}); {_CURE}") from error
        file = ByteRange(io.BytesIO(header))
        form = next(chunk for chunk in RIFF.chunks(file) if chunk.name == b"fmt ")
        frame_bytes = int.from_bytes(file.at(form.start + 12, 2), "little")
        if _WIDTHS.get(info.subtype, 0) * info.channels != frame_bytes:
            raise PulseError(
                f"{self.name}: {info.subtype} in blocks of {frame_bytes} bytes cannot be read "
                f"live; {_CURE}"
            )
        return info.samplerate, info.channels, info.subtype


class WavStreamWriter:
    def __init__(
        self, stream: io.BufferedWriter, rate: int, channels: int, encoding: Encoding
    ) -> None:
        self._stream, self._rate, self._channels, self._encoding = stream, rate, channels, encoding
        self._header_bytes = self._sample_bytes = 0
        #: How many samples lay beyond the range of the encoding.
        self.clipped = 0

    def start(self, metadata: Metadata, note: str) -> None:
        width, codec = _WIDTHS[self._encoding.subtype], 1 if self._encoding.clips else 3
        block = width * self._channels
        fields = codec, self._channels, self._rate, self._rate * block, block, 8 * width
        empty = ByteRange(io.BytesIO(wav_header(struct.pack("<HHIIHH", *fields), 0)))
        header, unknown = b"".join(with_metadata(empty, metadata, note, "").blocks()), b"\xff" * 4
        self._header_bytes = self._stream.write(header[:4] + unknown + header[8:-4] + unknown)
        self._stream.flush()

    def write(self, samples: np.ndarray) -> None:
        if self._encoding.clips:
            self.clipped += int(np.count_nonzero(np.abs(samples) > 1))
        raw, samples = io.BytesIO(), self._encoding.rounded(samples)
        soundfile.write(raw, samples, self._rate, self._encoding.subtype, "LITTLE", "RAW")
        self._sample_bytes += self._stream.write(raw.getbuffer())
        self._stream.flush()

    def finish(self) -> None:
        """A stream that was sent to a file gets its true length."""
        if not can_seek(self._stream) or _appends(self._stream):
            return
        size, end = self._header_bytes + self._sample_bytes, self._stream.tell()
        if (first := end - size) >= 0:
            for place in (4, self._header_bytes - 4):
                self._stream.seek(first + place)
                self._stream.write(RIFF.size_field(size - place - 4))
            self._stream.seek(end)
            self._stream.flush()


def _appends(stream: io.BufferedWriter) -> bool:
    """Whether every write goes to the end, as after `>>`. On Windows that only starts there."""
    if sys.platform == "win32":
        return False
    import fcntl

    return bool(fcntl.fcntl(stream, fcntl.F_GETFL) & os.O_APPEND)
