"""Write an enhanced file that says how it was made, and know such a file again.

Its note names the job, by digests of the input and of the model with its options, and ends in a
checksum of the file. So a later run can tell finished work, an older output of the same input and
any other file apart, with no record beside the audio.
"""

import logging
import re
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import soundfile

from pulse import __version__
from pulse.io.audio_writer import Encoding, open_for_writing
from pulse.io.backups import set_aside
from pulse.io.byte_ranges import ByteRange
from pulse.io.files import replacing
from pulse.io.metadata import Metadata
from pulse.io.metadata_writer import SPLICED_FORMATS, with_metadata

logger = logging.getLogger(__name__)
_BLANK = "0" * 8
_MARK = re.compile(rb"by PULSE \S+ job (\w+)-(\w+) check (\w{8})")
_HEAD_BYTES = 1 << 20


class Job(NamedTuple):
    source: str
    method: str


def checksum(file: ByteRange) -> str:
    value = 0
    for block in file.blocks():
        value = zlib.crc32(block, value)
    return f"{value:08x}"


def job_of(path: Path) -> Job | None:
    """The job that wrote this file, if it is whole and nobody has changed it since."""
    if not path.is_file():
        return None
    with suppress(OSError), path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
        # An output that is enhanced again carries both notes.
        for mark in _MARK.finditer(head):
            blank = head[: mark.start(3)] + _BLANK.encode()
            if checksum(ByteRange(stream, mark.end(), prefix=blank)).encode() == mark[3]:
                return Job(mark[1].decode(), mark[2].decode())
    return None


def _with_checksum(file: ByteRange, mark: str) -> ByteRange:
    before, found, _ = file.at(0, _HEAD_BYTES).partition(mark.encode())
    # Ogg has checksums of its own, which a change would break.
    if not found or before.startswith(b"OggS"):
        return file
    head = before + found.removesuffix(_BLANK.encode()) + checksum(file).encode()
    return ByteRange(file, len(head), prefix=head)


def is_stream(path: Path) -> bool:
    return path.is_fifo() or path.is_char_device()


@contextmanager
def output_file(
    path: Path | str,
    rate: int,
    channels: int,
    encoding: Encoding,
    metadata: Metadata,
    what: str,
    job: Job,
) -> Iterator[soundfile.SoundFile]:
    """An open file that reaches `path` only once it is complete. A `str` is standard output.

    `what` starts the note, as in "Enhanced".
    """
    note, mark = f"{what} by PULSE {__version__}", f" job {job.source}-{job.method} check {_BLANK}"
    is_spliced = encoding.format in SPLICED_FORMATS
    metadata, lost = metadata.fitted_to(encoding.format)
    with _scratch_for(path) as scratch:
        with open_for_writing(scratch, path, rate, channels, encoding) as file:
            if not is_spliced:
                tags = metadata.common_tags(note + mark)
                # libsndfile cuts the software's name short, and MP3 has no place for it.
                tags["comment"] = "\n".join(
                    filter(None, [tags.get("comment"), tags.pop("software")])
                )
                for name, value in tags.items():
                    setattr(file, name, value)
            yield file
        if lost:
            logger.warning("%s: has no room for the input's %s; WAV has", path, ", ".join(lost))
        with scratch.open("rb") as stream:
            content = ByteRange(stream)
            content = with_metadata(content, metadata, note, mark) if is_spliced else content
            _deliver(_with_checksum(content, mark), path, job)


@contextmanager
def _scratch_for(path: Path | str) -> Iterator[Path]:
    folder = None
    if isinstance(path, Path) and not is_stream(path):
        (folder := path.parent).mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".", suffix=".partial") as scratch:
        yield Path(scratch.name)


def _deliver(content: ByteRange, path: Path | str, job: Job) -> None:
    if isinstance(path, str):
        content.copy_to(sys.stdout.buffer)
        sys.stdout.buffer.flush()
    elif is_stream(path):
        with path.open("wb") as stream:
            content.copy_to(stream)
    else:
        with replacing(path) as temporary:
            with temporary.open("wb") as stream:
                content.copy_to(stream)
            # Recorders reuse names, and the input of that output may be gone.
            if not (earlier := job_of(path)) or earlier.source != job.source:
                set_aside(path)
