"""Kaldi arks. The only module that touches kaldiio, which is not open source."""

import os
import re
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import kaldiio
import numpy as np
from kaldiio.matio import read_kaldi

from pulse.errors import PulseError
from pulse.io.files import replacing
from pulse.io.kaldi_tables import ARK_LOCATION

# Binary and text matrices, and ESPnet's audio records. kaldiio would also unpickle.
_SAFE_STARTS = (b"\0B", b" ", b"[", b"RIFF", b"AUDIO")
_PLAIN_MATRIX = re.compile(rb"\0B([FD])M \x04(.{4})\x04(.{4})", re.DOTALL)
_HEADER_BYTES = 15
_DAMAGE = (AssertionError, ValueError, RuntimeError, EOFError, MemoryError, struct.error)


def write_ark(path: Path, matrices: Iterable[tuple[str, np.ndarray]]) -> dict[str, str]:
    """Write float32 matrices, and return each key's `file.ark:offset`."""
    locations = {}
    with replacing(path) as temporary, temporary.open("wb") as stream:
        for key, matrix in matrices:
            locations[key] = f"{path.as_posix()}:{stream.tell() + len(key.encode()) + 1}"
            kaldiio.save_ark(stream, {key: np.ascontiguousarray(matrix, np.float32)})
    return locations


def read_record(location: str) -> Any:
    """The matrix, or the (rate, samples) pair, at `file.ark:offset`."""
    with open_record(location) as stream:
        position, start = stream.tell(), stream.read(_HEADER_BYTES)
        try:
            # kaldiio reads inside `assert`, which python -O leaves out.
            if header := _PLAIN_MATRIX.match(start):
                rows, columns = struct.unpack("<II", header[2] + header[3])
                kind = np.dtype("<f4" if header[1] == b"F" else "<f8")
                content = stream.read(rows * columns * kind.itemsize)
                return np.frombuffer(content, kind).reshape(rows, columns)
            if start.startswith(b"\0B") and not __debug__:
                raise PulseError(
                    f"{location}: kaldiio cannot read this record under python -O; "
                    "unset PYTHONOPTIMIZE"
                )
            _check_start(location, start)
            stream.seek(position)
            return read_kaldi(stream)
        except (*_DAMAGE, OverflowError) as error:
            raise damaged(location) from error


@contextmanager
def open_record(location: str) -> Iterator[BinaryIO]:
    """The ark, at the start of that record."""
    match = ARK_LOCATION.fullmatch(location)
    if not match:
        raise PulseError(f"{location}: not of the form file.ark:offset")
    try:
        with open(match[1], "rb") as stream:
            stream.seek(int(match[2]))
            yield stream
    except OSError as error:
        raise PulseError(f"{location}: cannot be read: {error.strerror}") from error


def read_audio_file(stream: BinaryIO, location: str) -> bytes:
    """The file that a WAV record, or one of ESPnet's audio records, holds."""
    position, start = stream.tell(), stream.read(_HEADER_BYTES)
    if start.startswith(b"RIFF"):
        size = 8 + int.from_bytes(start[4:8], "little")
    elif start.startswith(b"AUDIO") and len(start) > 5:
        size = int.from_bytes(start[6 : 6 + start[5]], "little")
        position += 6 + start[5]
    else:
        _check_start(location, start)
        raise PulseError(f"{location}: holds a matrix, not audio; wav.scp must point to audio")
    if position + size > stream.seek(0, os.SEEK_END):
        raise damaged(location)
    stream.seek(position)
    return stream.read(size)


def damaged(location: str) -> PulseError:
    return PulseError(f"{location}: the record is cut short or damaged; write it again")


def _check_start(location: str, start: bytes) -> None:
    if start.startswith(b"PKL"):
        raise PulseError(f"{location}: a pickled record, which could run code; write plain ones")
    if start.startswith(b"NPY"):
        raise PulseError(f"{location}: a NumPy record, which is not read; write Kaldi's own")
    if not start:
        raise PulseError(f"{location}: the ark ends before this offset; copy or write it again")
    if not start.startswith(_SAFE_STARTS):
        raise PulseError(f"{location}: no Kaldi record starts here; write the ark again")
