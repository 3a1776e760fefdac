"""Turn the arguments of `pulse.train`, arrays too, into text that its child process can read."""

import hashlib
import os
from argparse import ArgumentTypeError
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from pulse.audio.folders import recording_ids
from pulse.audio.writer import Encoding, open_for_writing
from pulse.config.values import Parser
from pulse.data.datadir import KINDS, SPLITS, scp_value
from pulse.errors import PulseError
from pulse.io.digests import digest
from pulse.io.files import replacing
from pulse.io.kaldi_tables import write_table

_AUDIO = [f"{split}_{kind}".removeprefix("train_") for split in SPLITS for kind in KINDS]
_PATHS = ("recordings", "labels", "noise_labels", "init_model")
_MOST_CHANNELS = 16


def data_value(name: str, value: Any, rate: int | None, root: Path) -> object:
    if name in _AUDIO:
        return as_path(name, value, rate, root / "data/.given")
    if name in _PATHS:
        if not isinstance(value, str | os.PathLike):
            raise PulseError(f"{name}: give one file or folder")
        return Path(value).expanduser().absolute()
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else value


def importable(value: object) -> object:
    if not isinstance(value, type):
        return value
    if value.__module__ == "__main__" or value.__name__ != value.__qualname__:
        raise PulseError(
            f"{value.__name__}: training runs in a process of its own, which has to import "
            "this class; put it at the top level of a .py file"
        )
    return f"{value.__module__}:{value.__name__}"


def checked(name: str, value: object, parse: Parser) -> Any:
    try:
        return parse(str(value))
    except ArgumentTypeError as error:
        raise PulseError(f"pulse.train: {name}: {error}") from error


def as_path(name: str, audio: Any, rate: object, store: Path) -> Path:
    """Lists and arrays go into `store`, named by their content, so that a second call resumes."""
    if isinstance(audio, str | os.PathLike):
        return Path(audio).expanduser().absolute()
    if not isinstance(audio, Iterable):
        raise PulseError(f"{name}: give a folder, a list of files, or arrays with rate=")
    items: list[Any] = [audio] if _is_samples(audio) else list(audio)
    if not items:
        raise PulseError(f"{name}: the list is empty; give at least one recording")
    if all(isinstance(item, str | os.PathLike) for item in items):
        return _listed(name, [Path(os.path.abspath(Path(i).expanduser())) for i in items], store)
    if not all(map(_is_samples, items)):
        raise PulseError(f"{name}: give a list of files or a list of arrays, with nothing else")
    if not isinstance(rate, Real) or not float(rate) >= 1 or float(rate) % 1:
        raise PulseError(f"{name}: arrays need rate=, their sample rate in whole Hz")
    return _written(name, items, int(float(rate)), store)


def _is_samples(item: Any) -> bool:
    """An array or tensor of numbers, as against a table's column of file names."""
    return hasattr(item, "shape") and getattr(getattr(item, "dtype", None), "kind", "f") not in "OU"


def _listed(name: str, files: list[Path], store: Path) -> Path:
    for file in files:
        if not file.is_file():
            raise PulseError(f"{file}: no such file; a list for {name}= holds audio files")
    parent = Path(os.path.commonpath([file.parent for file in files]))
    ids = recording_ids(sorted(set(files)), parent)
    table = {key: scp_value(file, store) for key, file in ids.items()}
    write_table(path := store / f"{digest(table)}.scp", table)
    return path


def _written(name: str, items: list[Any], rate: int, store: Path) -> Path:
    checksum = hashlib.sha256()
    for index, item in enumerate(items):
        columns = _columns(f"{name}[{index}]", item)
        checksum.update(f"{rate} {columns.shape}".encode() + columns.tobytes())
    folder = store / checksum.hexdigest()[:16]
    for index, item in enumerate(items):
        if not (path := folder / f"{index:06d}.wav").exists():
            columns = _columns(name, item)
            with (
                replacing(path) as partial,
                open_for_writing(partial, path, rate, columns.shape[1], Encoding()) as file,
            ):
                file.write(columns)
    return folder


def _columns(where: str, item: Any) -> np.ndarray:
    if hasattr(item, "detach"):
        item = (item.float() if item.is_floating_point() else item).detach().cpu().numpy()
    audio = np.asarray(item)
    if audio.dtype.kind != "f":
        raise PulseError(f"{where}: must hold floats; scale integers to [-1, 1]")
    if audio.ndim not in (1, 2) or not audio.size or len(np.atleast_2d(audio)) > _MOST_CHANNELS:
        raise PulseError(
            f"{where}: has shape {audio.shape}; give (samples,) or (channels, samples), "
            "and several recordings as a list"
        )
    if not np.isfinite(audio).all():
        raise PulseError(f"{where}: holds NaN or infinite samples")
    return np.atleast_2d(audio).T.astype(np.float32)
