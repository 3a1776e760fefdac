"""The structure of audio files: their chunks or blocks, and where files were joined by `cat`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from pulse.audio.sources import ByteRange

# The named chunks that WAV, RF64, Wave64, AIFF and CAF files are made of, and FLAC's blocks.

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


# Find where recordings were joined into one file, as by `cat`.

_OGG_PAGE, _OGG_FIRST_PAGE = b"OggS\0", b"OggS\0\x02"
_ASF = bytes.fromhex("3026b2758e66cf11a6d900aa0062ce6c")
# The mark to search for, its place in a file, and how such a file starts.
_STARTS = (
    (b"ftyp", 4, re.compile(rb"\0\0\0.ftyp[ -~]{4}", re.DOTALL)),
    (b"fLaC", 0, re.compile(rb"fLaC[\0\x80]\0\0\x22")),
    (b"RIFF", 0, re.compile(rb"RIFF.{4}AVI LIST", re.DOTALL)),
    (b"FLV", 0, re.compile(rb"FLV\x01[\x04\x05]\0\0\0\x09")),
    (_ASF, 0, re.compile(re.escape(_ASF))),
)
# An encoder opens an MP3 file with a silent frame that holds its length.
_LENGTH_FRAME = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb].{4}\0{7,32}(?:Xing|Info)\Z", re.DOTALL)
_LENGTH_FRAME_BYTES = 42
_OTHER_KIND = re.compile(
    rb"fLaC|OggS\0|\0\0\0.ftyp|(RIFF|RF64).{4}WAVE|FORM.{4}AIF|\xff.{5}\0{7,32}(Xing|Info)",
    re.DOTALL,
)
_BY_MARK = {
    b"RIFF": re.compile(rb"RIFF.{4}WAVE", re.DOTALL),
    b"fLaC": _STARTS[1][2],
    b"OggS": re.compile(_OGG_FIRST_PAGE + bytes(8)),
}
_NEARBY_BYTES, _LEAST_FILE_BYTES = 1 << 24, 512


def start_of_next_file(file: ByteRange, samples: range, is_true: bool) -> int | None:
    """Where a recording follows a file of chunks, whose header `is_true` about its `samples`."""
    end = min(samples.stop, file.size)
    nearby = ByteRange(file, end, min(end + _NEARBY_BYTES, file.size))
    start, searched = (end, nearby) if is_true else (samples.start, ByteRange(file, samples.start))
    for place in searched.find_all(file.at(0, 4)):
        if file.at(start + place + 8, 3) == file.at(8, 3):
            return start + place
    untagged = after_id3(file, end)
    is_tagged_mp3 = untagged > end and file.at(untagged, 1) == b"\xff"
    is_file = is_tagged_mp3 or _OTHER_KIND.match(file.at(untagged, _LENGTH_FRAME_BYTES))
    return end if is_file and untagged < file.size - _LEAST_FILE_BYTES else None


def start_of_other_kind(file: ByteRange) -> int | None:
    """Where a WAV, FLAC, Ogg or MP3 file follows a FLAC, Ogg or MP3 file of another kind."""
    first = after_id3(file)
    head = file.at(first, 4)
    if not head.startswith((b"fLaC", b"OggS", b"\xff")):
        return None
    # FLAC's blocks can keep a WAV file's header.
    blocks = (span.stop for _, span in flac_blocks(ByteRange(file, first)))
    first += max(blocks, default=0)
    starts = [] if head.startswith(b"\xff") else _mp3_starts(file)
    for mark in _BY_MARK.keys() - {head}:
        # FLAC in Ogg has its own mark just before.
        places = (at for at in file.find_all(mark) if file.at(max(0, at - 8), 4) != b"FLAC")
        starts += (at for at in places if _BY_MARK[mark].match(file.at(at, 16)))
    return min((start for start in starts if start >= first), default=None)


def split_joined(file: ByteRange) -> list[ByteRange]:
    """The compressed files that were joined. FFmpeg reads on through the kinds not told here."""
    if other := start_of_other_kind(file):
        return split_joined(ByteRange(file, 0, other)) + split_joined(ByteRange(file, other))
    head, starts = file.at(after_id3(file), 16), []
    if head.startswith(_OGG_FIRST_PAGE):
        pages = [(at, file.at(at, 6) == _OGG_FIRST_PAGE) for at in file.find_all(_OGG_PAGE)]
        starts = [at for (_, follows), (at, first) in pairwise(pages) if first and not follows]
    elif head.startswith(b"\xff"):
        starts = _mp3_starts(file)
    for mark, place, pattern in _STARTS:
        if pattern.match(head):
            places = (at - place for at in file.find_all(mark) if at >= place)
            starts = [at for at in places if pattern.match(file.at(at, 16))]
    later = sorted(start for start in starts if start > after_id3(file))
    return [ByteRange(file, start, stop) for start, stop in pairwise([0, *later, file.size])]


def _mp3_starts(file: ByteRange) -> list[int]:
    """Each part is decoded alone, so that its padding is dropped and later sounds keep time."""
    tags = {after_id3(file, at): at for at in reversed(list(file.find_all(b"ID3")))}
    starts = []
    for end in (at + 4 for mark in (b"Xing", b"Info") for at in file.find_all(mark)):
        first = max(0, end - _LENGTH_FRAME_BYTES)
        if frame := _LENGTH_FRAME.search(file.at(first, end - first)):
            starts.append(tags.get(first + frame.start(), first + frame.start()))
    return starts
