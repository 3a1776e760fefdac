"""Find a corpus on the disk, or fetch and unpack its archives."""

import hashlib
import http.client
import logging
import shutil
import tarfile
import time
import urllib.error
import urllib.request
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import IO
from urllib.parse import urljoin

from pulse import __version__
from pulse.data.recordings import caller_folder
from pulse.errors import PulseError
from pulse.io.files import replacing
from pulse.io.locks import locked

logger = logging.getLogger(__name__)


# Fetch and unpack corpus archives.

_ATTEMPTS = 6
_TIMEOUT_SECONDS = 60
_LONGEST_PAUSE_SECONDS = 900
# Not 403, which Zenodo also sends to slow a client down.
_FINAL_CODES = (401, 404, 410)
# Zenodo throttles clients that do not name themselves.
_HEADERS = {"User-Agent": f"pulse-se/{__version__}"}


@dataclass(frozen=True)
class Archive:
    name: str
    size: int
    #: MD5 or SHA-256, as its publisher gives it. A zip that the host packs anew for each request
    #: has none, and only a rough size; unpacking checks its files.
    checksum: str
    #: Where else on the same host it may be, from the root.
    other_path: str = ""

    @property
    def algorithm(self) -> str:
        return "md5" if len(self.checksum) == 32 else "sha256"

    def is_in(self, path: Path) -> bool:
        if not self.checksum:
            return zipfile.is_zipfile(path)
        found = hashlib.new(self.algorithm, usedforsecurity=False)
        with path.open("rb") as stream:
            while block := stream.read(1 << 20):
                found.update(block)
        return found.hexdigest() == self.checksum


def fetch_and_unpack(archive: Archive, base_url: str, folder: Path) -> None:
    """Unpack `archive` in `folder`, downloading it unless it already lies there."""
    unpacked = folder / f".{archive.name}.unpacked"
    if unpacked.exists():
        return
    with locked(folder / ".lock"):
        if not unpacked.exists():
            unpack(download(archive, base_url, folder), folder)
            unpacked.touch()


def download(archive: Archive, base_url: str, folder: Path, first_pause: float = 1.0) -> Path:
    path, url = folder / archive.name, f"{base_url.rstrip('/')}/{archive.name}"
    if path.exists():
        if not archive.is_in(path):
            wrong = f"its {archive.algorithm.upper()} is not {archive.checksum}"
            raise PulseError(
                f"{path}: {wrong if archive.checksum else 'not a whole zip'}; replace or delete "
                "the file"
            )
        return path
    urls = [url, urljoin(url, archive.other_path)] if archive.other_path else [url]
    partial, failures, causes = path.with_name(path.name + ".part"), 0, {}
    furthest = _size(partial)
    while True:
        url = urls[0]
        try:
            _continue(url, partial, archive)
            partial.replace(path)
            return path
        except (OSError, http.client.HTTPException) as error:
            # An attempt that got further than any before does not count as a failure.
            failures = 0 if _size(partial) > furthest else failures + 1
            furthest = max(furthest, _size(partial))
            if getattr(error, "code", None) in _FINAL_CODES:
                urls.pop(0)
            elif failures:
                urls.append(urls.pop(0))
            asked = _asked_pause(error)
            causes[url] = f"{error}; it asks for {asked:.0f} s of rest" if asked else str(error)
            if not urls or failures >= _ATTEMPTS or asked > _LONGEST_PAUSE_SECONDS:
                tried = (f"{url}: cannot be downloaded ({cause})" for url, cause in causes.items())
                raise PulseError(
                    f"{'; '.join(tried)}; run again later, or fetch it yourself and put it at "
                    f"{path}"
                ) from error
            pause = max(asked, first_pause * 2**failures)
            logger.warning("%s: %s; trying again in %.0f s", url, error, pause)
            time.sleep(pause)


def _asked_pause(error: Exception) -> float:
    """Retry-After in seconds. A bare 429 means a minute, over which limits are mostly counted."""
    if not isinstance(error, urllib.error.HTTPError):
        return 0
    if (value := error.headers.get("Retry-After", "").strip()).isdecimal():
        return int(value)
    with suppress(ValueError):
        return max(0, parsedate_to_datetime(value).timestamp() - time.time())
    return 60 if error.code == 429 else 0


def _continue(url: str, partial: Path, archive: Archive) -> None:
    most = archive.size if archive.checksum else 4 * archive.size
    if (have := _size(partial) if archive.checksum else 0) < archive.size:
        logger.info("Downloading %s (%.0f MB to go)", url, (archive.size - have) / 1e6)
        headers = _HEADERS | ({"Range": f"bytes={have}-"} if have else {})
        request = urllib.request.Request(url, headers=headers)
        with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
            if response.headers.get_content_type() == "text/html":
                raise OSError("the server sent a web page, not the archive")
            with partial.open("ab" if response.status == 206 else "wb") as stream:
                while stream.tell() <= most and (block := response.read1(1 << 20)):
                    stream.write(block)
    if archive.checksum and _size(partial) < archive.size:
        raise OSError(f"the connection closed after {_size(partial)} of {archive.size} bytes")
    if not archive.is_in(partial):
        partial.unlink()
        raise OSError("the checksum is wrong" if archive.checksum else "the zip is not whole")


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def unpack(path: Path, folder: Path) -> None:
    """Unpack plain files only, and only below `folder`."""
    try:
        for name, content in _members(path):
            target = (folder / name).resolve()
            if content is None or folder.resolve() not in target.parents:
                raise PulseError(f"{path}: '{name}' is a link or lies outside {folder}; refused")
            with replacing(target) as temporary, temporary.open("wb") as stream:
                shutil.copyfileobj(content, stream)
    except (tarfile.TarError, zipfile.BadZipFile, EOFError) as error:
        raise PulseError(
            f"{path}: cannot be unpacked ({error}); delete it and run again"
        ) from error


def _members(path: Path) -> Iterator[tuple[str, IO[bytes] | None]]:
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as zipped:
            yield from ((m.filename, zipped.open(m)) for m in zipped.infolist() if not m.is_dir())
    else:
        with tarfile.open(path) as tar:
            for member in tar:
                if not member.isdir():
                    yield member.name, tar.extractfile(member) if member.isfile() else None


# Find a corpus on the disk, or fetch it.

DOWNLOADS = "downloads"


def corpus_folder(place: str, name: str, archives: Iterable[Archive], url: str) -> Path:
    """`place` is a value of db.sh: a folder, which is only read, or "downloads"."""
    if place == DOWNLOADS:
        for archive in archives:
            fetch_and_unpack(archive, url, Path(DOWNLOADS, name))
        return Path(DOWNLOADS, name)
    return existing_folder(place, name)


def existing_folder(place: str, name: str) -> Path:
    for folder in (Path(place), caller_folder() / place):
        if folder.is_dir():
            return folder
    raise PulseError(f"{place}: no such folder; set {name} in db.sh or in the environment")
