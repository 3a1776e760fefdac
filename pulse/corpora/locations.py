"""Find a corpus on the disk, or fetch it."""

from collections.abc import Iterable
from pathlib import Path

from pulse.data.recordings import caller_folder
from pulse.errors import PulseError
from pulse.io.download import Archive, fetch_and_unpack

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
