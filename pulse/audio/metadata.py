"""Carry a recording's time, place, device and notes over to a file that is made from it."""

import re
import struct
from dataclasses import dataclass, field, replace
from itertools import accumulate

from pulse.audio.containers import (
    FLAC_LAST_BLOCK,
    RIFF,
    WAVE64,
    Container,
    after_id3,
    container_of,
    flac_blocks,
)
from pulse.audio.sources import ByteRange
from pulse.audio.speakers import Speakers, speakers_named, speakers_of_wav

# Read a recording's time, place, device and notes, for a file that is made from it.

# Chunks that describe the samples or the file's own layout, and so would be false in another.
_STRUCTURAL = re.compile(rb"(?i)fmt |data|fact|ds64|peak|levl|junk|pad |fllr|md5 |ovwf|minf|elm1")
_TECHNICAL_TAGS = re.compile(
    r"(?i)major_brand|minor_version|compatible_brands|handler_name|vendor_id|language|duration"
    r"|itunsmpb|itunnorm|replaygain_.*|id3v2_priv\..*|waveformatextensible_channel_mask"
)
INFO_NAMES = {
    "title": b"INAM",
    "artist": b"IART",
    "album": b"IPRD",
    "date": b"ICRD",
    "genre": b"IGNR",
    "copyright": b"ICOP",
    "comment": b"ICMT",
    "software": b"ISFT",
}
_BEXT = struct.Struct("<256s32s32s10s8sQ")
_BEXT_NAMES = ("description", "originator", "originator_reference", "origination_date")
BEXT_HISTORY = 602
_FLAC_APPLICATION = 2
_MAX_BYTES = 1 << 23
# With more bytes of metadata than this, libsndfile could not open the file again.
_ROOM = {"AIFF": 7500, "CAF": 7500, "W64": 50_000}
_LAYOUT = "layout of channels"
# Chunks of AIFF and CAF that no output takes.
_UNCARRIED = {b"CHAN": _LAYOUT, b"chan": _LAYOUT, b"MARK": "markers", b"mark": "markers"}


@dataclass(frozen=True)
class Metadata:
    #: All that is text, by name.
    tags: dict[str, str] = field(default_factory=dict)
    #: A WAV file's chunks, which another WAV file takes as they are.
    chunks: list[tuple[bytes, bytes]] = field(default_factory=list)
    speakers: Speakers | None = None
    #: The names of what the file holds and no output takes.
    uncarried: list[str] = field(default_factory=list)

    def noted(self, note: str) -> dict[str, str]:
        """The tags, with a note after the name of any software."""
        tags = dict(self.tags)
        names = [name for name in tags if name.lower() in ("software", "encoder")]
        return {"software": "; ".join([*map(tags.pop, names), note]), **tags}

    def common_tags(self, note: str) -> dict[str, str]:
        """The few tags that all formats have. The others become lines of the comment."""
        common, lines = {}, []
        for name, value in self.noted(note).items():
            if name.lower() in INFO_NAMES and name.lower() not in common:
                common[name.lower()] = value
            else:
                lines.append(f"{name}: {value}")
        if time := self.tags.get("creation_time"):
            common.setdefault("date", time)
        if lines:
            common["comment"] = "\n".join(filter(None, [common.get("comment"), *lines]))
        return common

    def fitted_to(self, audio_format: str) -> tuple["Metadata", list[str]]:
        """What a file of this format can hold, and the names of what it cannot."""
        fitted, lost = self._fitted_text(audio_format)
        if self.speakers and not self.speakers.fits(audio_format):
            return fitted, [*lost, *self.uncarried, _LAYOUT]
        return replace(fitted, speakers=self.speakers), lost + self.uncarried

    def _fitted_text(self, audio_format: str) -> tuple["Metadata", list[str]]:
        room = _ROOM.get(audio_format, _MAX_BYTES)
        if audio_format in ("WAV", "RF64", "W64") and self.chunks:
            kept = _smallest([len(content) for _, content in self.chunks], room)
            lost = [_text(name) for n, (name, _) in enumerate(self.chunks) if n not in kept]
            return Metadata({}, [self.chunks[n] for n in kept]), lost
        tags = list(self.tags.items())
        kept = _smallest([len(f"{name}: {value}\n".encode()) for name, value in tags], room)
        lost = [name for n, (name, _) in enumerate(tags) if n not in kept]
        lost += [_text(n) for n, c in self.chunks if not _chunk_tags(n, c) and n.lower() != b"id3 "]
        return Metadata(dict(tags[n] for n in kept)), lost


def _smallest(sizes: list[int], room: int) -> list[int]:
    """The places of as many as fit, in order."""
    places = sorted(range(len(sizes)), key=sizes.__getitem__)
    totals = accumulate(sizes[place] for place in places)
    return sorted(place for place, total in zip(places, totals, strict=True) if total <= room)


def read_metadata(file: ByteRange) -> Metadata:
    whole, file = file, ByteRange(file, after_id3(file))
    container = container_of(file)
    chunks = []
    if container in (RIFF, WAVE64):
        assert container
        for chunk in container.chunks(file):
            is_whole = chunk.size <= min(_MAX_BYTES, file.size - chunk.start)
            if chunk.name == file.at(0, 4):
                break  # Another recording is joined on.
            if is_whole and re.fullmatch(rb"[\w ]{4}", chunk.name):
                name = b"LIST" if chunk.name == b"list" else chunk.name
                chunks += (
                    [] if _STRUCTURAL.match(name) else [(name, file.at(chunk.start, chunk.size))]
                )
    tags = {}
    if container is not RIFF or any(name.lower() == b"id3 " for name, _ in chunks):
        from pulse.audio.ffmpeg import read_tags

        tags = {k: v for k, v in read_tags(whole).items() if not _TECHNICAL_TAGS.fullmatch(k)}
    for name, content in [*chunks, *_archived_chunks(file)]:
        tags |= _chunk_tags(name, content)
    tags = {name: value for name, value in tags.items() if value}
    return Metadata(tags, chunks, *_read_layout(file, container))


def _read_layout(file: ByteRange, container: Container | None) -> tuple[Speakers | None, list[str]]:
    """The speakers, and the names of what cannot be carried."""
    if container:
        chunks = list(container.chunks(file))
        form = next((file.at(c.start, min(c.size, 40)) for c in chunks if c.name == b"fmt "), b"")
        # FFmpeg gives even mono and stereo a layout.
        is_plain = any(
            c.name.lower() == b"chan" and file.at(c.start, 4) in (b"\0d\0\1", b"\0e\0\2")
            for c in chunks
        )
        names = {_UNCARRIED.get(c.name, "") for c in chunks if not form} - {"", _LAYOUT * is_plain}
        return speakers_of_wav(form), sorted(names)
    from pulse.audio.ffmpeg import channel_names

    channels = channel_names(file)
    # libsndfile leaves Ogg's channels in an order that is not WAV's.
    if file.at(0, 4) == b"OggS":
        return None, [_LAYOUT] * (len(channels) > 2)
    return speakers_named(channels), []


def _archived_chunks(file: ByteRange) -> list[tuple[bytes, bytes]]:
    """The WAV chunks that `flac --keep-foreign-metadata` stores, each in a block of its own."""
    blocks = (span for kind, span in flac_blocks(file) if kind == _FLAC_APPLICATION)
    contents = (file.at(span.start, len(span)) for span in blocks)
    return [(block[4:8], block[12:]) for block in contents if block.startswith(b"riff")]


def _text(content: bytes) -> str:
    content = content.partition(b"\0")[0]
    try:
        return content.decode().strip()
    except UnicodeDecodeError:
        return content.decode("cp1252", "backslashreplace").strip()


def info_entries(content: bytes) -> list[tuple[bytes, bytes]]:
    entries = ByteRange(None, stop=0, prefix=content)
    return [(c.name, entries.at(c.start, c.size)) for c in Container(4, "little").chunks(entries)]


def is_info(name: bytes, content: bytes) -> bool:
    return name == b"LIST" and content.startswith(b"INFO")


def _chunk_tags(name: bytes, content: bytes) -> dict[str, str]:
    if is_info(name, content):
        names = {code: name for name, code in INFO_NAMES.items()}
        return {names.get(code, _text(code)): _text(text) for code, text in info_entries(content)}
    if name == b"bext" and len(content) >= _BEXT.size:
        *texts, time, samples = _BEXT.unpack_from(content)
        return dict(zip(_BEXT_NAMES, map(_text, texts), strict=True)) | {
            "origination_time": _text(time),
            "time_reference": str(samples or ""),
            "coding_history": _text(content[BEXT_HISTORY:]),
        }
    if name in (b"guan", b"iXML", b"axml", b"_PMX"):
        return {"GUANO" if name == b"guan" else name.decode(): _text(content)}
    return {}


# Put metadata into a finished file, since libsndfile writes only a few tags.

#: The formats that `with_metadata` takes. The others get `Metadata.common_tags` from libsndfile.
SPLICED_FORMATS = ("WAV", "RF64", "W64", "FLAC")
_FLAC_COMMENTS = 4


def with_metadata(file: ByteRange, metadata: Metadata, note: str, mark: str) -> ByteRange:
    """A WAV, RF64, Wave64 or FLAC file from libsndfile, with the metadata before its samples.

    Each kind of metadata gets the note, and in the name of the software `mark` follows it.
    """
    container = container_of(file)
    if container is None:
        tags = metadata.noted(note + mark)
        if metadata.speakers:
            tags["WAVEFORMATEXTENSIBLE_CHANNEL_MASK"] = f"0x{metadata.speakers.mask:04X}"
        return _with_comments(file, tags)
    # In RF64, libsndfile loses its way after a chunk of odd size.
    step = 2 if file.at(0, 4) == b"RF64" else 1
    added = b"".join(
        container.pack(name, content + bytes(len(content) % step))
        for name, content in _noted_chunks(metadata, note, mark)
    )
    audio = next(chunk for chunk in container.chunks(file) if chunk.name == b"data")
    split = audio.start - container.header_bytes
    header = bytearray(file.at(0, split))
    if metadata.speakers:
        form = next(chunk for chunk in container.chunks(file) if chunk.name == b"fmt ")
        stated = container.pack(b"fmt ", metadata.speakers.stated_in(file.at(form.start, 40)))
        header[form.start - container.header_bytes : form.start + form.size] = stated
    size = len(header) + len(added) + file.size - split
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
    blocks = list(flac_blocks(file))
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
