"""Decide which file each input of `pulse enhance` is written to."""

import logging
import os
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pulse.audio.folders import find_audio, safe_ids
from pulse.audio.sources import STANDARD_STREAM, check_exists, files_read_by
from pulse.audio.writer import LOSSLESS
from pulse.data.datadir import is_datadir
from pulse.data.recordings import read_input
from pulse.errors import PulseError

logger = logging.getLogger(__name__)


def is_stream(path: Path) -> bool:
    return path.is_fifo() or path.is_char_device()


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

    def __str__(self) -> str:
        return str(self.source)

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
    if source != STANDARD_STREAM:
        check_exists(path)
    # A last slash marks a folder, whatever dots its name has.
    folders = {Path(name) for name in (out, noise_out) if name and name.endswith(("/", os.sep))}
    if source == STANDARD_STREAM:
        targets = [_one_file(source, Path("stdin.wav"), outs, folders)]
    elif path.is_dir() or path.suffix == ".scp":
        targets = _many_files(path, outs)
    else:
        targets = [_one_file(path, _output_names([Path(path.name)])[0], outs, folders)]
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
        if table != source and (source / "segments").exists():
            logger.info("%s: whole recordings are enhanced, so its segments fit them too", source)
        entries = {u.id: u.source for u in read_input(table)}
        names = {Path(f"{name}.wav"): entries[key] for key, name in safe_ids(entries).items()}
    else:
        for folder in folders:
            if Path(os.path.realpath(folder)).is_relative_to(source.resolve()):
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
    inputs = {_identity(file) for target in targets for file in files_read_by(target.source)}
    written: set[str] = set()
    for path in _outputs(targets):
        real = _identity(path)
        if real in inputs:
            raise PulseError(f"{path}: is an input, and inputs are never overwritten; name another")
        if real in written:
            raise PulseError(f"{path}: two outputs would have this name; give them separate ones")
        written.add(real)
    # The top folder alone, since a bad subfolder fails only its own files.
    for paths in zip(*(target.audio for target in targets), strict=True):
        if isinstance(paths[0], Path) and not is_stream(paths[0]):
            check_folder(Path(os.path.commonpath([os.path.dirname(path) for path in paths])))
    return targets


def _identity(path: Path | str) -> str:
    return os.path.normcase(os.path.realpath(path))


def check_folder(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    check_exists(nearest)
    if not nearest.is_dir():
        raise PulseError(f"{nearest}: is a file, and the output needs a folder; name another")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PulseError(f"{nearest}: is read-only for you; name another folder")


def _outputs(targets: list[Target]) -> Iterable[Path | str]:
    return (path for t in targets for path in (t.output, t.noise_output, t.labels) if path)
