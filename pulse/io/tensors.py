"""Versioned files of tensors and plain values. Loading one never runs code."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from pulse.errors import PulseError
from pulse.io.files import check_version, replacing


class DamagedFile(PulseError):
    pass


def save_tensors(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    # Through memory, so that a full disk is an OSError and not an assertion inside torch.
    buffer = io.BytesIO()
    torch.save({"format": kind, "format_version": version, **content}, buffer)
    with replacing(path, durable=True) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def load_tensors(path: Path, kind: str, version: int) -> dict[str, Any]:
    try:
        stream = io.BytesIO(path.read_bytes())
    except OSError as error:
        raise PulseError(f"{path}: cannot be read: {error.strerror}") from error
    try:
        # torch does not look at the checksums of its own archives.
        if damaged := zipfile.ZipFile(stream).testzip():
            raise zipfile.BadZipFile(damaged)
        stream.seek(0)
        content = torch.load(stream, map_location="cpu", weights_only=True)
    except (
        zipfile.BadZipFile,
        pickle.UnpicklingError,
        RuntimeError,
        ValueError,
        EOFError,
    ) as error:
        raise DamagedFile(f"{path}: damaged, or not a {kind}") from error
    if not isinstance(content, dict) or content.get("format") != kind:
        raise PulseError(f"{path}: not a {kind}; stage 3 writes the model to exp/TAG/model.pt")
    check_version(path, content["format_version"], version)
    return content
