"""Put metadata into a finished file, since libsndfile writes only a few tags."""

import re
import struct

from pulse.io.byte_ranges import ByteRange
from pulse.io.chunks import FLAC_LAST_BLOCK, RIFF, container_of, flac_blocks
from pulse.io.metadata import BEXT_HISTORY, INFO_NAMES, Metadata, info_entries, is_info

#: The formats that `with_metadata` takes. The others get `Metadata.common_tags` from libsndfile.
SPLICED_FORMATS = ("WAV", "RF64", "W64", "FLAC")
_FLAC_COMMENTS = 4


def with_metadata(file: ByteRange, metadata: Metadata, note: str, mark: str) -> ByteRange:
    """A WAV, RF64, Wave64 or FLAC file from libsndfile, with the metadata before its samples.

    Each kind of metadata gets the note, and in the name of the software `mark` follows it.
    """
    container = container_of(file)
    if container is None:
        return _with_comments(file, metadata.noted(note + mark))
    # In RF64, libsndfile loses its way after a chunk of odd size.
    step = 2 if file.at(0, 4) == b"RF64" else 1
    added = b"".join(
        container.pack(name, content + bytes(len(content) % step))
        for name, content in _noted_chunks(metadata, note, mark)
    )
    audio = next(chunk for chunk in container.chunks(file) if chunk.name == b"data")
    split = audio.start - container.header_bytes
    header, size = bytearray(file.at(0, split)), file.size + len(added)
    if header.startswith(b"RF64"):
        struct.pack_into("<Q", header, 20, size - 8)
    else:
        field = container.size_field(size - container.header_bytes)
        header[container.name_bytes : container.header_bytes] = field
    return ByteRange(file, split, prefix=bytes(header) + added)


def _noted_chunks(metadata: Metadata, note: str, mark: str) -> list[tuple[bytes, bytes]]:
    chunks, info = [], []
    for name, content in metadata.chunks:
        if is_info(name, content):
            info += info_entries(content)
            continue
        if name == b"guan":
            lines = [x for x in content.rstrip(b"\0 \r\n").split(b"\n") if b"PULSE|Note:" not in x]
            content = b"\n".join([*lines, f"PULSE|Note: {note}\n".encode()])
            content += b" " * (len(content) % 2)
        elif name == b"bext":
            fixed, history = content[:BEXT_HISTORY], content[BEXT_HISTORY:].rstrip(b"\0\r\n")
            lines = [history] * bool(history) + [f"A=PCM,T={note}\r\n".encode()]
            content = fixed.ljust(BEXT_HISTORY, b"\0") + b"\r\n".join(lines)
        chunks.append((name, content))
    if not metadata.chunks:
        info = [
            (INFO_NAMES[k], v.encode() + b"\0")
            for k, v in metadata.common_tags(note + mark).items()
        ]
        if guano := metadata.tags.get("GUANO"):
            chunks.append((b"guan", guano.encode() + b"\n"))
    else:
        software = [text.rstrip(b"\0") for code, text in info if code == b"ISFT"]
        info = [entry for entry in info if entry[0] != b"ISFT"]
        info.append((b"ISFT", b"; ".join([*software, (note + mark).encode()]) + b"\0"))
    return [(b"LIST", b"INFO" + b"".join(RIFF.pack(*entry) for entry in info)), *chunks]


def _with_comments(file: ByteRange, tags: dict[str, str]) -> ByteRange:
    """Keep a FLAC file's first block, which describes the stream, and follow it with the tags."""
    if not (blocks := list(flac_blocks(file))):
        return file  # libsndfile writes nothing at all for a recording with no samples.
    first, last = blocks[0][1], blocks[-1][1]
    entries = [
        f"{re.sub(r'[^ -<>-}]', '_', name)}={value}".encode() for name, value in tags.items()
    ]
    # No vendor's name, the number of entries, and each entry after its length.
    block = struct.pack("<II", 0, len(entries))
    block += b"".join(struct.pack("<I", len(entry)) + entry for entry in entries)
    header = bytes([_FLAC_COMMENTS | FLAC_LAST_BLOCK]) + len(block).to_bytes(3, "big")
    start = b"fLaC\0" + file.at(5, first.stop - 5)
    return ByteRange(file, last.stop, prefix=start + header + block)
