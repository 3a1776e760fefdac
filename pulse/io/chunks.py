"""The named chunks that WAV, RF64, Wave64, AIFF and CAF files are made of, and FLAC's blocks."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from pulse.io.byte_ranges import ByteRange

FLAC_LAST_BLOCK = 0x80
_MAX_CHUNKS = 1000
# Wave64 names a chunk by a GUID: four letters, and then these bytes.
_GUID_END = bytes.fromhex("f3acd3118cd100c04f8edb8a")


@dataclass(frozen=True)
class Chunk:
    name: bytes
    #: Where its content starts, and how long the file says that it is.
    start: int
    size: int


@dataclass(frozen=True)
class Container:
    first_chunk: int
    order: Literal["big", "little"]
    audio_chunk: bytes = b"data"
    name_bytes: int = 4
    size_bytes: int = 4
    alignment: int = 2
    #: What a chunk's size counts besides its content.
    overhead: int = 0

    @property
    def header_bytes(self) -> int:
        return self.name_bytes + self.size_bytes

    def chunk_at(self, file: ByteRange, position: int) -> Chunk:
        header = file.at(position, self.header_bytes)
        size = int.from_bytes(header[self.name_bytes :], self.order) - self.overhead
        return Chunk(header[:4], position + self.header_bytes, max(0, size))

    def chunks(self, file: ByteRange) -> Iterator[Chunk]:
        position = self.first_chunk
        for _ in range(_MAX_CHUNKS):
            if position + self.header_bytes > file.size:
                return
            chunk = self.chunk_at(file, position)
            if chunk.name == b"data" and file.at(12, 4) == b"ds64":
                chunk = Chunk(b"data", chunk.start, int.from_bytes(file.at(28, 8), "little"))
            yield chunk
            position = chunk.start + chunk.size
            # Some writers leave out the padding.
            if not self.has_chunk_at(file, position):
                position += -chunk.size % self.alignment

    def has_chunk_at(self, file: ByteRange, position: int) -> bool:
        chunk = self.chunk_at(file, position)
        return (
            bool(re.fullmatch(rb"\w[\w ]{3}", chunk.name)) and chunk.start + chunk.size <= file.size
        )

    def size_field(self, size: int) -> bytes:
        most = 256**self.size_bytes - 1
        return min(size + self.overhead, most).to_bytes(self.size_bytes, self.order)

    def pack(self, name: bytes, content: bytes) -> bytes:
        header = (name + _GUID_END)[: self.name_bytes] + self.size_field(len(content))
        return header + content + bytes(-len(content) % self.alignment)


RIFF = Container(12, "little")
WAVE64 = Container(40, "little", name_bytes=16, size_bytes=8, alignment=8, overhead=24)
_BY_MAGIC = {
    b"RIFF": RIFF,
    b"RF64": RIFF,
    b"BW64": RIFF,
    b"RIFX": Container(12, "big"),
    b"riff": WAVE64,
    b"FORM": Container(12, "big", b"SSND"),
    b"caff": Container(8, "big", size_bytes=8, alignment=1),
}


def after_id3(file: ByteRange, start: int = 0) -> int:
    """The place after any ID3 tags at `start`. Taggers put them round files of every kind."""
    while (tag := file.at(start, 10)).startswith(b"ID3"):
        start += 10 + sum((byte & 127) << 7 * place for place, byte in enumerate(tag[:5:-1]))
    return min(start, file.size)


def container_of(file: ByteRange) -> Container | None:
    container = _BY_MAGIC.get(file.at(0, 4))
    return None if container is RIFF and file.at(8, 4) != b"WAVE" else container


def flac_blocks(file: ByteRange) -> Iterator[tuple[int, range]]:
    """The kind and the place of each block that comes before a FLAC file's audio."""
    position, is_last = 4, file.at(0, 4) != b"fLaC"
    for _ in range(_MAX_CHUNKS):
        if is_last or len(header := file.at(position, 4)) < 4:
            return
        span = range(position + 4, position + 4 + int.from_bytes(header[1:], "big"))
        yield header[0] & ~FLAC_LAST_BLOCK, span
        position, is_last = span.stop, bool(header[0] & FLAC_LAST_BLOCK)
