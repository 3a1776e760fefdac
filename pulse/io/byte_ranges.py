"""A stretch of an open file, seen as a file of its own."""

import io
import os
from collections.abc import Iterator
from typing import IO, Any

_BLOCK_BYTES = 1 << 20


class ByteRange(io.RawIOBase):
    """`prefix`, and then the bytes of `stream` from `start` to `stop`."""

    def __init__(
        self, stream: Any, start: int = 0, stop: int | None = None, prefix: bytes = b""
    ) -> None:
        self._stream, self._start, self._prefix, self._position = stream, start, prefix, 0
        self.size = len(prefix) + (stream.seek(0, os.SEEK_END) if stop is None else stop) - start

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self.size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self.at(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def at(self, position: int, count: int) -> bytes:
        """`count` bytes from `position`, or as many as there are."""
        count = min(count, self.size - position)
        if count <= 0:
            return b""
        data = self._prefix[position : position + count]
        if len(data) == count:
            return data
        self._stream.seek(self._start + max(0, position - len(self._prefix)))
        return data + self._stream.read(count - len(data))

    def blocks(self, start: int = 0, size: int = _BLOCK_BYTES) -> Iterator[bytes]:
        return (self.at(position, size) for position in range(start, self.size, size))

    def find_all(self, mark: bytes) -> Iterator[int]:
        for start in range(0, self.size, _BLOCK_BYTES):
            block, found = self.at(start, _BLOCK_BYTES + len(mark) - 1), -1
            while (found := block.find(mark, found + 1)) >= 0:
                yield start + found

    def copy_to(self, output: IO[bytes]) -> None:
        output.writelines(self.blocks())
