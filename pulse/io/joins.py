"""Find where recordings were joined into one file, as by `cat`."""

import re
from itertools import pairwise

from pulse.io.byte_ranges import ByteRange
from pulse.io.chunks import after_id3, flac_blocks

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
