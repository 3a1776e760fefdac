"""The output files of `pulse enhance`: where each goes, and the note of how it was made."""

import logging
import os
import re
import sys
import tempfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import soundfile

from pulse import __version__
from pulse.audio.folders import find_audio, safe_ids
from pulse.audio.metadata import SPLICED_FORMATS, Metadata, with_metadata
from pulse.audio.sources import STANDARD_STREAM, ByteRange, files_read_by
from pulse.audio.writer import LOSSLESS, Encoding, open_for_writing
from pulse.data.datadir import is_datadir
from pulse.data.recordings import read_input
from pulse.errors import PulseError
from pulse.io.files import replacing, set_aside

logger = logging.getLogger(__name__)


# Write an enhanced file that says how it was made, and know such a file again.
#
# Its note names the job, by digests of the input and of the model with its options, and ends in a
# checksum of the file. So a later run can tell finished work, an older output of the same input and
# any other file apart, with no record beside the audio.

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


# Decide which file each input of `pulse enhance` is written to.


@dataclass(frozen=True)
class Target:
    """An output that is a `str` is standard output."""

    #: A file, or a wav.scp value.
    source: Path | str
    output: Path | str
    #: Where the removed noise goes, if it is wanted.
    noise_output: Path | str | None = None
    #: Where the detected events go, if they are wanted.
    labels: Path | None = None
    #: It is one of many, and is left alone if an earlier run finished it.
    resumes: bool = False

    @property
    def audio(self) -> list[Path | str]:
        return [self.output, self.noise_output] if self.noise_output else [self.output]


def plan_targets(
    source: str, out: str, noise_out: str | None, label_suffix: str | None
) -> list[Target]:
    """The arguments are as the user typed them, since `./-` is a file and `-` is not."""
    outs: list[Path | str] = [
        STANDARD_STREAM if name in (STANDARD_STREAM, "/dev/stdout") else Path(name)
        for name in ([out, noise_out] if noise_out else [out])
    ]
    if STANDARD_STREAM in outs and sys.stdout.isatty():
        raise PulseError("-: standard output is a terminal; pipe it to a program or a file")
    if label_suffix and outs[0] == STANDARD_STREAM:
        raise PulseError("--labels go beside the output, so it cannot be standard output")
    path = Path(source)
    # A last slash marks a folder, whatever dots its name has.
    folders = {Path(name) for name in (out, noise_out) if name and name.endswith("/")}
    if source == STANDARD_STREAM:
        targets = [_one_file(source, Path("stdin.wav"), outs, folders)]
    elif path.is_dir() or path.suffix == ".scp":
        targets = _many_files(path, outs)
    elif path.exists():
        targets = [_one_file(path, _output_names([Path(path.name)])[0], outs, folders)]
    else:
        raise PulseError(f"{source}: no such file or folder")
    return _checked(_with_labels(targets, label_suffix) if label_suffix else targets)


def _one_file(source: Path | str, name: Path, outs: list[Path | str], folders: set[Path]) -> Target:
    def is_folder(out: Path) -> bool:
        return out in folders or out.is_dir() or not (out.suffix or is_stream(out))

    output, *noise = (o / name if isinstance(o, Path) and is_folder(o) else o for o in outs)
    return Target(source, output, noise[0] if noise else None)


def _many_files(source: Path, outs: list[Path | str]) -> list[Target]:
    if STANDARD_STREAM in outs:
        raise PulseError(f"{source}: standard output takes one recording; name a folder for these")
    out, *noise = folders = list(map(Path, outs))
    table = source / "wav.scp" if is_datadir(source) else source
    names: dict[Path, Path | str]
    if table.suffix == ".scp":
        entries = {u.id: u.source for u in read_input(table)}
        names = {Path(f"{name}.wav"): entries[key] for key, name in safe_ids(entries).items()}
    else:
        for folder in folders:
            if folder.resolve().is_relative_to(source.resolve()):
                raise PulseError(f"{folder}: lies in the input folder; name one outside it")
        files = list(find_audio(source).values())
        names = dict(zip(_output_names([f.relative_to(source) for f in files]), files, strict=True))
    return [
        Target(file, out / name, noise[0] / name if noise else None, resumes=True)
        for name, file in names.items()
    ]


def _with_labels(targets: list[Target], suffix: str) -> list[Target]:
    """`a.wav` gets `a.labels.txt` or, if there is an `a.flac` too, `a.wav.labels.txt`."""
    stems = [Path(target.output).with_suffix("") for target in targets]
    counts = Counter(str(stem).casefold() for stem in stems)
    return [
        replace(
            t, labels=Path(f"{stem if counts[str(stem).casefold()] == 1 else t.output}{suffix}")
        )
        for t, stem in zip(targets, stems, strict=True)
    ]


def _output_names(names: Sequence[Path]) -> list[Path]:
    """Lossy and unusual formats become WAV; `a.mp3` beside `a.wav` becomes `a.mp3.wav`."""
    plain = [
        name if name.suffix.lower() in LOSSLESS else name.with_suffix(".wav") for name in names
    ]
    counts = Counter(str(name).casefold() for name in plain)
    return [
        new if new == old or counts[str(new).casefold()] == 1 else Path(f"{old}.wav")
        for old, new in zip(names, plain, strict=True)
    ]


def _checked(targets: list[Target]) -> list[Target]:
    inputs = {os.path.realpath(file) for target in targets for file in files_read_by(target.source)}
    written: set[str] = set()
    for path in _outputs(targets):
        real = os.path.realpath(path)
        if real in inputs:
            raise PulseError(f"{path}: is an input, and inputs are never overwritten; name another")
        if real in written:
            raise PulseError(f"{path}: two outputs would have this name; give them separate ones")
        written.add(real)
    return targets


def _outputs(targets: list[Target]) -> Iterable[Path | str]:
    return (path for t in targets for path in (t.output, t.noise_output, t.labels) if path)
