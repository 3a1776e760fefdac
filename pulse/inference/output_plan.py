"""Decide which file each input of `pulse enhance` is written to."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pulse.data.datadir import is_datadir
from pulse.data.recordings import read_input
from pulse.errors import PulseError
from pulse.io.audio import files_read_by
from pulse.io.audio_writer import LOSSLESS
from pulse.io.folders import find_audio, safe_ids


@dataclass(frozen=True)
class Target:
    #: A file, or a wav.scp value.
    source: Path | str
    output: Path
    #: Where the removed noise goes, if it is wanted.
    noise_output: Path | None
    #: Where the detected events go, if they are wanted.
    labels: Path | None = None


def plan_targets(
    source: Path, out: Path, noise_out: Path | None, label_suffix: str | None
) -> list[Target]:
    targets = _audio_targets(source, out, noise_out)
    return _checked(_with_labels(targets, label_suffix) if label_suffix else targets)


def _audio_targets(source: Path, out: Path, noise_out: Path | None) -> list[Target]:
    outs = [out, noise_out] if noise_out else [out]
    table = source / "wav.scp" if is_datadir(source) else source
    names: dict[Path, Path | str]
    if table.suffix == ".scp":
        entries = {u.id: u.source for u in read_input(table)}
        names = {Path(f"{name}.wav"): entries[key] for key, name in safe_ids(entries).items()}
    elif source.is_dir():
        for folder in outs:
            if folder.resolve().is_relative_to(source.resolve()):
                raise PulseError(f"{folder}: lies in the input folder; name one outside it")
        files = list(find_audio(source).values())
        names = dict(zip(_output_names([f.relative_to(source) for f in files]), files, strict=True))
    elif source.exists():
        (name,) = _output_names([Path(source.name)])
        output, *noise = (
            path / name if path.is_dir() or not path.suffix else path for path in outs
        )
        return [Target(source, output, noise[0] if noise else None)]
    else:
        raise PulseError(f"{source}: no such file or folder")
    return [Target(s, out / n, noise_out and noise_out / n) for n, s in names.items()]


def _with_labels(targets: list[Target], suffix: str) -> list[Target]:
    """`a.wav` gets `a.labels.txt` or, if there is an `a.flac` too, `a.wav.labels.txt`."""
    stems = [target.output.with_suffix("") for target in targets]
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


def _outputs(targets: list[Target]) -> Iterable[Path]:
    return (path for t in targets for path in (t.output, t.noise_output, t.labels) if path)
