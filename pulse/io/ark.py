"""Kaldi arks. The only module that touches kaldiio, which is not open source."""

import struct
from collections.abc import Iterable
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
_DAMAGE = (AssertionError, ValueError, RuntimeError, EOFError, MemoryError, struct.error)


def write_ark(path: Path, matrices: Iterable[tuple[str, np.ndarray]]) -> dict[str, str]:
    """Write float32 matrices, and return each key's `file.ark:offset`."""
    locations = {}
    with replacing(path) as temporary, temporary.open("wb") as stream:
        for key, matrix in matrices:
            locations[key] = f"{path}:{stream.tell() + len(key.encode()) + 1}"
            kaldiio.save_ark(stream, {key: np.ascontiguousarray(matrix, np.float32)})
    return locations


def read_record(location: str) -> Any:
    """The matrix, or the (rate, samples) pair, at `file.ark:offset`."""
    match = ARK_LOCATION.fullmatch(location)
    if not match:
        raise PulseError(f"{location}: not of the form file.ark:offset")
    try:
        with open(match[1], "rb") as stream:
            stream.seek(int(match[2]))
            return _read_next(stream, location)
    except OSError as error:
        raise PulseError(f"{location}: cannot be read: {error.strerror}") from error


def _read_next(stream: BinaryIO, where: str) -> Any:
    position = stream.tell()
    start = stream.read(5)
    stream.seek(position)
    if start.startswith(b"PKL"):
        raise PulseError(f"{where}: a pickled record, which could run code; write plain matrices")
    if not start.startswith(_SAFE_STARTS):
        raise PulseError(f"{where}: no Kaldi record starts here; write the ark again")
    try:
        return read_kaldi(stream)
    except _DAMAGE as error:
        raise PulseError(f"{where}: the record is cut short or damaged; write it again") from error
