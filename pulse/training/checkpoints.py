"""A folder of numbered checkpoints, of which the newest two are kept."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from pulse.errors import PulseError
from pulse.io.tensors import DamagedFile, load_tensors, save_tensors

logger = logging.getLogger(__name__)
FORMAT, FORMAT_VERSION = "PULSE checkpoint", 1


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._last_good: Path | None = None

    def load_newest(self) -> dict[str, Any] | None:
        paths = self._paths()
        for path in reversed(paths):
            try:
                content = load_tensors(path, FORMAT, FORMAT_VERSION)
            except DamagedFile as error:
                logger.warning("%s; trying the one before", error)
                continue
            self._last_good = path
            return content
        if paths:
            raise PulseError(f"{self.folder}: every checkpoint is damaged; delete it to start over")
        return None

    def save(self, content: dict[str, Any]) -> Path:
        older = self._paths()
        path = self.folder / f"{int(older[-1].stem) + 1 if older else 1:08d}.pt"
        save_tensors(path, FORMAT, FORMAT_VERSION, content)
        for stale in [*older, *self.folder.glob(".*.partial")]:
            if stale != self._last_good:
                with suppress(
                    PermissionError
                ):  # Windows, if it is open; the next save tries again.
                    stale.unlink(missing_ok=True)
        self._last_good = path
        return path

    def _paths(self) -> list[Path]:
        return sorted(self.folder.glob("[0-9]" * 8 + ".pt"))
