"""Compare the header of an uncompressed recording with its content, and correct it.

libsndfile believes a header: it stops at a length that a recorder never brought up to date, and
at the end of the first of several joined files.
"""

import math
import re
import struct
from dataclasses import dataclass, field

from pulse.io.byte_ranges import ByteRange
from pulse.io.chunks import RIFF, Chunk, Container, after_id3, container_of
from pulse.io.joins import start_of_next_file
from pulse.io.sample_layouts import correct_layout, is_plain

CUT_SHORT = "the file is cut short or damaged"
UNDERSTATED = "its header gives too short a length, as after a loss of power"
# Sizes that a writer leaves behind when it cannot seek back: sox, arecord, ffmpeg.
_STREAMING = (range(0x7FFF0000, 1 << 32), range((1 << 63) - 256, 1 << 64))
# Tags that are no chunks, and chunks that are still known when they are cut short.
_TAG_STARTS = (b"ID3", b"APETAGEX", b"LIST", b"id3 ", b"guan", b"iXML", b"bext")
_LEAST_EXTRA_BYTES, _SOUGHT_BYTES, _MAX_METADATA_BYTES = 512, 1 << 16, 1 << 24


@dataclass
class Part:
    """A file whose header is true, and what had to be corrected."""

    file: ByteRange
    faults: list[str] = field(default_factory=list)
    #: The unused bits at the top of each sample.
    spare_bits: int = 0
    #: It holds plain samples, so no other decoder would do better than libsndfile.
    is_plain: bool = False


def corrected_parts(name: str, file: ByteRange) -> list[Part]:
    """One part, or one for each of the recordings that were joined."""
    parts: list[Part] = []
    start: int | None = 0
    while start is not None:
        if container_of(ByteRange(file, after_id3(file, start))):
            start = after_id3(file, start)
        rest = ByteRange(file, start)
        container = container_of(rest)
        chunks = list(container.chunks(rest)) if container else []
        audio = [c for c in chunks if container and c.name == container.audio_chunk]
        if container is RIFF and not audio:
            chunks = _sought_chunks(rest)
            audio = chunks[1:]
        if not container or not audio:
            return [*parts, _without_chunks(rest)]
        samples = range(audio[0].start, audio[0].start + audio[0].size)
        is_true = _true_size(rest, container, audio[0])[0] == audio[0].size
        end = start_of_next_file(rest, samples, is_true)
        rest = ByteRange(rest, 0, end)
        further = [c for c in audio[1:] if c.size and c.start + c.size <= rest.size]
        for chunk in [audio[0], *further]:
            parts.append(_with_chunks(name, rest, container, chunks, audio[0].start, chunk))
        start = None if end is None else start + end
    return parts


def _sought_chunks(file: ByteRange) -> list[Chunk]:
    """The layout and the samples of a WAV file in which a false size breaks the chain of chunks."""
    head = file.at(0, _SOUGHT_BYTES)
    if not (match := re.search(rb"(fmt .\0\0\0).*?(data)", head, re.DOTALL)):
        return []
    chunks = [RIFF.chunk_at(file, match.start(group)) for group in (1, 2)]
    # The word may be part of a comment, but then no fitting size follows it.
    return chunks if file.size / 2 < chunks[1].start + chunks[1].size <= file.size else []


def _with_chunks(
    name: str, file: ByteRange, container: Container, chunks: list[Chunk], first: int, audio: Chunk
) -> Part:
    size, faults = _true_size(file, container, audio)
    form = next((c for c in chunks if c.name == b"fmt " and 16 <= c.size < 1 << 16), None)
    if container is not RIFF or not form:
        if size == audio.size or first > _MAX_METADATA_BYTES:
            return Part(file, faults, is_plain=file.at(0, 4) == b"RIFX")
        header = file.at(0, first - container.size_bytes) + container.size_field(size)
        return Part(ByteRange(file, audio.start, audio.start + size, header), faults)
    layout = bytearray(file.at(form.start, form.size).ljust(16, b"\0"))
    samples = ByteRange(file, audio.start, audio.start + size)
    spare_bits, layout_faults = correct_layout(name, layout, samples)
    # Other codecs keep their exact length in a chunk of their own.
    if not is_plain(layout) and size == audio.size:
        return Part(file, faults)
    header = wav_header(bytes(layout), size)
    return Part(
        ByteRange(samples, prefix=header), faults + layout_faults, spare_bits, is_plain(layout)
    )


def is_placeholder(size: int) -> bool:
    return any(size in sizes for sizes in _STREAMING)


def _true_size(file: ByteRange, container: Container, audio: Chunk) -> tuple[int, list[str]]:
    present, end = file.size - audio.start, audio.start + audio.size
    is_streamed = is_placeholder(audio.size)
    if audio.size > present:
        return present, [] if is_streamed else [CUT_SHORT]
    is_unset = audio.size <= 8
    if (
        (present - audio.size < _LEAST_EXTRA_BYTES and not is_unset)
        or any(_is_metadata(file, container, end + pad) for pad in range(container.alignment))
        or not any(block.strip(b"\0") for block in file.blocks(end))
    ):
        return audio.size, []
    return present, [] if is_unset or is_streamed else [UNDERSTATED]


def _is_metadata(file: ByteRange, container: Container, position: int) -> bool:
    return file.at(position, 8).startswith(_TAG_STARTS) or container.has_chunk_at(file, position)


def wav_header(layout: bytes, size: int) -> bytes:
    chunks = RIFF.pack(b"fmt ", layout) + b"data" + RIFF.size_field(size)
    if size < 0xFFFF0000:
        return b"RIFF" + RIFF.size_field(4 + len(chunks) + size) + b"WAVE" + chunks
    sizes = RIFF.pack(b"ds64", struct.pack("<QQQI", 40 + len(chunks) + size, size, 0, 0))
    return b"RF64\xff\xff\xff\xffWAVE" + sizes + chunks[:-4] + b"\xff" * 4


def _without_chunks(file: ByteRange) -> Part:
    head = file.at(0, 1024)
    if head[:4] == b".snd" and len(head) >= 24:
        start, size = struct.unpack_from(">II", head, 4)
        if start + size > file.size:
            return Part(file, [] if size in _STREAMING[0] else [CUT_SHORT])
        if start + size + _LEAST_EXTRA_BYTES < file.size:
            unknown_length = ByteRange(file, 12, prefix=head[:8] + b"\xff" * 4)
            return Part(unknown_length, [UNDERSTATED] if size else [])
    if head[:7] == b"NIST_1A" and b"shorten" not in head:
        sizes = re.findall(rb"^(?:sample_count|channel_count|sample_n_bytes) -i (\d+)", head, re.M)
        return Part(file, [CUT_SHORT] * (len(head) + math.prod(map(int, sizes)) > file.size))
    return Part(file)
