"""Write an enhanced file that says how it was made, and know such a file again.

Its note names the job, by digests of the input and of the model with its options, and ends in a
checksum of the file. So a later run can tell finished work, an older output of the same input and
any other file apart, with no record beside the audio.
"""

import io
import logging
import os
import re
import sys
import zlib
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import soundfile

from pulse import __version__
from pulse.audio.metadata import SPLICED_FORMATS, Metadata, with_metadata
from pulse.audio.sources import ByteRange
from pulse.audio.writer import Encoding
from pulse.errors import PulseError
from pulse.inference.outputs import is_stream
from pulse.io.files import move, set_aside

logger = logging.getLogger(__name__)

_BLANK = "0" * 8
_MARK = re.compile(rb"by PULSE \S+ job (\w+)-(\w+) check (\w{8})")
_HEAD_BYTES = 1 << 20


class Job(NamedTuple):
    source: str
    method: str


def checksum(file: ByteRange) -> str:
    value = 0
    for block in file.blocks():
        value = zlib.crc32(block, value)
    return f"{value:08x}"


def job_of(path: Path) -> Job | None:
    """The job that wrote this file, if it is whole and nobody has changed it since."""
    if not path.is_file():
        return None
    with suppress(OSError), path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
        # An output that is enhanced again carries both notes.
        for mark in _MARK.finditer(head):
            blank = head[: mark.start(3)] + _BLANK.encode()
            if checksum(ByteRange(stream, mark.end(), prefix=blank)).encode() == mark[3]:
                return Job(mark[1].decode(), mark[2].decode())
    return None


def stated_method(path: Path) -> str | None:
    """The method in a file's last note. The checksum is not read."""
    with suppress(OSError), path.open("rb") as stream:
        if marks := _MARK.findall(stream.read(_HEAD_BYTES)):
            return marks[-1][1].decode()
    return None


class OutputFile:
    """Audio in a scratch file, which takes the name `path` once it is complete.

    A `path` that is a `str` is standard output. `what` starts the note, as in "Enhanced".
    """

    def __init__(
        self,
        path: Path | str,
        scratch: IO[bytes],
        form: tuple[int, int, Encoding],
        metadata: Metadata,
        what: str,
        job: Job,
    ) -> None:
        self._path, self._scratch, self._job = path, scratch, job
        self._rate, self._channels, self._encoding = form
        self._note = f"{what} by PULSE {__version__}"
        self._mark = f" job {job.source}-{job.method} check {_BLANK}"
        self._metadata, self._lost = metadata.fitted_to(self._encoding.format)
        self._is_spliced = self._encoding.format in SPLICED_FORMATS
        # A trial shows the room that the metadata needs, so the samples are written only once.
        trial = self._trial()
        room = self._with_metadata(trial).size - trial.size
        scratch.truncate(0)
        self._sink = _Sink(scratch, room)
        self._file = self._open(self._sink, self._channels)
        if not self._is_spliced:
            tags = self._metadata.common_tags(self._note + self._mark)
            # libsndfile cuts the software's name short, and MP3 has no place for it.
            tags["comment"] = "\n".join(filter(None, [tags.get("comment"), tags.pop("software")]))
            for name, value in tags.items():
                setattr(self._file, name, value)

    def write(self, samples: np.ndarray) -> None:
        self._file.write(self._encoding.rounded(samples))
        self._sink.check()

    def close(self) -> None:
        self._file.close()

    def finish(self) -> None:
        self.close()
        self._sink.check()
        if self._sink.size:  # libsndfile writes no FLAC at all for a recording with no samples.
            self._put(0, self._with_metadata(ByteRange(self._scratch, self._sink.room)).prefix)
        content = ByteRange(self._scratch)
        before, found, _ = content.at(0, _HEAD_BYTES).partition(self._mark.encode())
        # Ogg has checksums of its own, which a change would break.
        if found and not before.startswith(b"OggS"):
            self._put(len(before + found) - len(_BLANK), checksum(content).encode())
        if self._lost:
            logger.warning("%s: has no room for the input's %s", self._path, ", ".join(self._lost))

    def deliver(self) -> None:
        if isinstance(path := self._path, str):
            ByteRange(self._scratch).copy_to(sys.stdout.buffer)
            sys.stdout.buffer.flush()
        elif is_stream(path):
            with path.open("wb") as stream:
                ByteRange(self._scratch).copy_to(stream)
        else:
            # Recorders reuse names, and the input of that output may be gone.
            if not (earlier := job_of(path)) or earlier.source != self._job.source:
                set_aside(path)
            move(self._scratch.name, path)

    def _open(self, file: object, channels: int) -> soundfile.SoundFile:
        subtype, container = self._encoding.subtype, self._encoding.format
        return soundfile.SoundFile(file, "w", self._rate, channels, subtype, format=container)

    def _trial(self) -> ByteRange:
        for channels, cause in ((1, f"{self._rate} Hz"), (self._channels, "so many channels")):
            try:
                with self._open(stream := io.BytesIO(), channels) as file:
                    file.write(np.zeros((1, channels), np.float32))
            except soundfile.LibsndfileError as error:
                raise PulseError(
                    f"{self._path}: {self._encoding.format} cannot hold {cause}; name a .wav file"
                ) from error
        return ByteRange(stream)

    def _with_metadata(self, file: ByteRange) -> ByteRange:
        if not self._is_spliced:
            return file
        return with_metadata(file, self._metadata, self._note, self._mark)

    def _put(self, position: int, content: bytes) -> None:
        self._scratch.seek(position)
        self._scratch.write(content)
        self._scratch.flush()


class _Sink:
    """What libsndfile writes to: a file, less the `room` at its start.

    An exception would be lost in libsndfile's callback, so it is kept for `check`.
    """

    def __init__(self, file: IO[bytes], room: int) -> None:
        self._file, self.room, self.size, self._position = file, room, 0, 0
        self._error: OSError | None = None

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, content: bytes) -> int:
        try:
            self._file.seek(self.room + self._position)
            self._file.write(content)
        except OSError as error:
            self._error = error
        self._position += len(content)
        self.size = max(self.size, self._position)
        return len(content)

    def check(self) -> None:
        if self._error:
            raise self._error
