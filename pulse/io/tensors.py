"""Versioned files of tensors and plain values. Loading one never runs code.

Such a file is a zip archive, and may hold *attachments*: members that torch passes over, and that
can be read without it. They are made from the tensors, and count only while those are unchanged.
"""

import io
import pickle
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pulse.errors import PulseError
from pulse.io.digests import digest
from pulse.io.files import check_version, replacing

# torch wants every member in the one folder that it named.
_ATTACHMENTS = "archive/attachments/"
_SOURCE = "source"


class DamagedFile(PulseError):
    pass


def save_tensors(
    path: Path,
    kind: str,
    version: int,
    content: dict[str, Any],
    attachments: Mapping[str, bytes] | None = None,
) -> None:
    import torch

    # Through memory, so that a full disk is an OSError and not an assertion inside torch.
    buffer = io.BytesIO()
    torch.save({"format": kind, "format_version": version, **content}, buffer)
    if attachments:
        with zipfile.ZipFile(buffer, "a") as archive:
            for name, member in {**attachments, _SOURCE: _source_digest(archive)}.items():
                # A ZipInfo has a fixed date, so the same tensors give the same file.
                archive.writestr(zipfile.ZipInfo(_ATTACHMENTS + name), member)
    with replacing(path, durable=True) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def load_tensors(path: Path, kind: str, version: int) -> dict[str, Any]:
    return TensorFile(path, kind).content(version)


class TensorFile:
    """A file that has been read and found whole. Only `content` needs torch."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self._kind = path, kind
        try:
            self._bytes = path.read_bytes()
        except OSError as error:
            raise PulseError(f"{path}: cannot be read: {error.strerror}") from error
        try:
            # torch does not look at the checksums of its own archives.
            if damaged := self._archive().testzip():
                raise zipfile.BadZipFile(damaged)
        except (zipfile.BadZipFile, zlib.error, RuntimeError, ValueError, EOFError) as error:
            raise self.damaged() from error

    def attachments(self) -> dict[str, bytes]:
        archive = self._archive()
        names = (name for name in archive.namelist() if name.startswith(_ATTACHMENTS))
        found = {name.removeprefix(_ATTACHMENTS): archive.read(name) for name in names}
        return found if found.pop(_SOURCE, None) == _source_digest(archive) else {}

    def content(self, version: int) -> dict[str, Any]:
        import torch

        try:
            content = torch.load(io.BytesIO(self._bytes), map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, ValueError, EOFError) as error:
            raise self.damaged() from error
        if not isinstance(content, dict) or content.get("format") != self._kind:
            raise PulseError(
                f"{self.path}: not a {self._kind}; stage 3 writes the model to exp/TAG/model.pt"
            )
        check_version(self.path, content["format_version"], version)
        return content

    def damaged(self) -> DamagedFile:
        return DamagedFile(f"{self.path}: damaged, or not a {self._kind}")

    def _archive(self) -> zipfile.ZipFile:
        return zipfile.ZipFile(io.BytesIO(self._bytes))


def _source_digest(archive: zipfile.ZipFile) -> bytes:
    own = (member for member in archive.infolist() if not member.filename.startswith(_ATTACHMENTS))
    return digest(sorted((member.filename, member.CRC) for member in own)).encode()
