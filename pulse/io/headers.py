"""What libsndfile does not tell of a file: that it is cut short, or has no length."""

import io
import math
import os
import re
from typing import IO, Any, Literal

# Sizes that a writer leaves behind when it cannot seek back: sox, arecord, ffmpeg.
_STREAMING_FROM = 0x7FFF0000
_MAX_CHUNKS = 1000


def inspect_header(stream: IO[bytes]) -> tuple[Any, bool]:
    """Return a stream that libsndfile reads in full, and whether samples are missing."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    head = stream.read(1024)
    if head[:4] not in (b"RIFF", b"RIFX") or head[8:12] != b"WAVE":
        return stream, _least_bytes(head) > size
    order: Literal["big", "little"] = "big" if head[:4] == b"RIFX" else "little"
    position = 12
    for _ in range(_MAX_CHUNKS):
        stream.seek(position)
        chunk = stream.read(8)
        if len(chunk) < 8:
            break
        declared, present = int.from_bytes(chunk[4:], order), size - position - 8
        if chunk[:4] == b"data":
            riff_is_complete = int.from_bytes(head[4:8], order) + 8 == size
            if declared == 0 and present > 0 and not riff_is_complete:
                patch = min(present, 0xFFFFFFFF).to_bytes(4, order)
                return _Patched(stream, position + 4, patch), False
            return stream, present < declared < _STREAMING_FROM
        position += 8 + declared + declared % 2
    return stream, False


def _least_bytes(head: bytes) -> int:
    """How long the header of an RF64, Wave64, AIFF, AU or SPHERE file says that it is."""
    if head[:4] == b"RF64":
        return int.from_bytes(head[28:36], "little")
    if head[:4] == b"riff":
        return int.from_bytes(head[16:24], "little")
    if head[:4] in (b"FORM", b".snd"):
        declared = int.from_bytes(head[4:8] if head[:4] == b"FORM" else head[8:12], "big")
        return declared if declared < _STREAMING_FROM else 0
    if head[:7] == b"NIST_1A":
        sizes = re.findall(rb"^(?:sample_count|channel_count|sample_n_bytes) -i (\d+)", head, re.M)
        return len(head) + math.prod(map(int, sizes))
    return 0


class _Patched(io.RawIOBase):
    """A view of a stream with a few bytes replaced."""

    def __init__(self, stream: IO[bytes], offset: int, patch: bytes) -> None:
        self._stream, self._offset, self._patch = stream, offset, patch

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        start = self._stream.tell()
        data = bytearray(self._stream.read(len(buffer)))
        for index, byte in enumerate(self._patch, self._offset - start):
            if 0 <= index < len(data):
                data[index] = byte
        buffer[: len(data)] = bytes(data)
        return len(data)
