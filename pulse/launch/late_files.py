"""Files that another node wrote. NFS remembers for up to a minute that a file was absent."""

import logging
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

logger = logging.getLogger(__name__)
# acdirmax in nfs(5) is 60 s by default.
_PATIENCE_SECONDS = 70
_CACHING_FILE_SYSTEMS = ("nfs", "cifs", "smb", "fuse.", "beegfs", "ceph", "panfs")


def await_files(folder: Path, have_arrived: Callable[[], object]) -> bool:
    """Give what finished jobs wrote in `folder` time to show. On a local disk, never waits."""
    if have_arrived():
        return True
    refresh(folder)
    if not have_arrived() and file_system(folder).startswith(_CACHING_FILE_SYSTEMS):
        logger.info("Waiting for the file server to show what the jobs wrote in %s", folder)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not have_arrived() and time.monotonic() < deadline:
            time.sleep(1)
            refresh(folder)
    return bool(have_arrived())


def refresh(folder: Path) -> None:
    """Change the folder, which makes this machine forget what it knew of the names in it."""
    with suppress(OSError):
        tempfile.NamedTemporaryFile(dir=folder, prefix=".refresh").close()


def file_system(folder: Path) -> str:
    """Its type as `mount` names it; empty if that is not known."""
    with suppress(OSError):
        device = folder.stat().st_dev
        for mount in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
            if mount.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return mount.partition(" - ")[2].split()[0]
    return ""
