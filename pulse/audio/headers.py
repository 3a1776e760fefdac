"""Compare the header of an uncompressed recording with its content, and correct it."""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pulse.audio.containers import (
    RIFF,
    Chunk,
    Container,
    after_id3,
    container_of,
    start_of_next_file,
)
from pulse.audio.sources import ByteRange
from pulse.errors import PulseError

# Compare what a WAV header says of its samples' layout with the samples themselves.

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_CURE = "export it again from the program that wrote it"
_PROBED_BYTES, _LEAST_DISTINCT_VALUES, _LOUDEST_FLOAT = 1 << 16, 256, 16


def is_plain(layout: bytearray) -> bool:
    return _codec(layout) in (_PCM, _FLOAT)


def correct_layout(name: str, layout: bytearray, samples: ByteRange) -> tuple[int, list[str]]:
    """Correct a `fmt ` chunk in place. Returns each sample's unused top bits, and any faults."""
    channels, rate, byte_rate, block, bits = struct.unpack_from("<HIIHH", layout, 2)
    width, used = block // max(channels, 1), -(-bits // 8)
    if _codec(layout) != _PCM or block != width * channels:
        return 0, []
    if width == 4 and (peak := _peak_as_floats(samples)):
        if peak > _LOUDEST_FLOAT or bits != 32:
            raise PulseError(
                f"{name}: its header gives {bits}-bit samples in 4 bytes as integers, but they are "
                f"floats at an unknown scale; {_CURE}"
            )
        layout[:] = struct.pack("<H", _FLOAT) + layout[2:16]
        return 0, ["its header says integers, but it holds floats, and is read so"]
    if 0 < width < used and byte_rate == rate * block:
        return 0, [f"its header's {channels} channels of {bits} bits do not fit {block} bytes"]
    if not 0 < used < width <= 4:
        return 0, []
    if used > 1 and (spare_bits := _spare_bits(samples, width, used)) is not None:
        struct.pack_into("<H", layout, 14, 8 * width)
        return spare_bits, []
    if byte_rate != rate * block:
        return 0, []  # It is the block size that is wrong, and libsndfile ignores that.
    if bits > 16:
        raise PulseError(
            f"{name}: holds {bits}-bit samples in {width} bytes each, and does not show which of "
            f"the bytes they are; {_CURE}"
        )
    return 0, [f"its header gives {width} bytes to each {bits}-bit sample; {used} is assumed"]


def _codec(layout: bytearray) -> int:
    codec = int.from_bytes(layout[:2], "little")
    return int.from_bytes(layout[24:26], "little") if codec == _EXTENSIBLE else codec


def _peak_as_floats(samples: ByteRange) -> float | None:
    """None for integers: taken as floats, those near zero are NaN or vanishingly small."""
    probe = samples.at(samples.size // 8 * 4, _PROBED_BYTES)
    values = np.abs(np.frombuffer(probe, "<f4", len(probe) // 4))
    values = values[values != 0]
    are_floats = np.all((values > 2.0**-60) & (values < 2.0**24))
    is_sure = are_floats and len(np.unique(values)) >= _LEAST_DISTINCT_VALUES
    return float(values.max()) if is_sure else None


def _spare_bits(samples: ByteRange, width: int, used: int) -> int | None:
    """The header does not say which of a sample's bytes are used, so the samples must."""
    fits_top = fits_bottom = True
    for values in _sample_bytes(samples, width):
        top = values[:, used:]
        sign = np.where(values[:, used - 1 : used] > 127, 255, 0)
        fits_top &= not values[:, : width - used].any()
        fits_bottom &= bool(np.all((top == sign) | (top == 0)))
        if not (fits_top and fits_bottom):
            break
    return 0 if fits_top else 8 * (width - used) if fits_bottom else None


def _sample_bytes(samples: ByteRange, width: int) -> Iterator[np.ndarray]:
    for block in samples.blocks(size=width << 18):
        yield np.frombuffer(block, np.uint8, len(block) // width * width).reshape(-1, width)


# Correct the lengths that a header states.
#
# libsndfile believes a header: it stops at a length that a recorder never brought up to date, and
# at the end of the first of several joined files.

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
