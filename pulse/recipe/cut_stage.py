"""Stage 1, as an array of one job, so that its draws cannot depend on the number of jobs."""

import logging
import shutil
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pulse.config.settings import Settings
from pulse.data.datadir import Utterance, read_datadir
from pulse.io.digests import digest
from pulse.io.versioned import read_json, write_json
from pulse.recipe.array import ArrayWork
from pulse.recipe.auto_settings import fitted_to_data
from pulse.recipe.layout import mixes_first_noise
from pulse.recipe.stamps import files_below, require_stage

logger = logging.getLogger(__name__)
_DESCRIPTION = "clips.json"


def describe_clips(folder: Path) -> dict[str, Any]:
    """The settings, each set's digests, and the warnings of a finished stage 1."""
    require_stage(folder, 1)
    return read_json(folder / _DESCRIPTION)


def read_clips(folder: Path) -> list[Utterance]:
    """One set of stage 1. Its audio lies in its folder, wherever the recipe has moved since."""

    def here(source: str) -> str:
        return str(folder.joinpath(*source.split("/")[-2:]))

    return [
        replace(clip, source=here(clip.source), reference=clip.reference and here(clip.reference))
        for clip in read_datadir(folder)
    ]


class Cut(ArrayWork[Path]):
    def __init__(self, data: Path, out: Path, settings: Settings) -> None:
        super().__init__(out)
        self.data, self.settings = data, fitted_to_data(settings, data).clips
        self.mix_first_noise = mixes_first_noise(data, settings)

    def make_fingerprint(self) -> str:
        sources = require_stage(self.data, 0)["fingerprint"]
        return digest(sources, asdict(self.settings), self.mix_first_noise)

    def items(self) -> list[Path]:
        return [self.data]

    def process(self, items: Sequence[Path], job: int) -> tuple[Any, list[Path]]:
        # Planning does not wait for numpy.
        from pulse.data.clips import make_clips

        for pattern in ("*_noisy", "*_noise"):
            for leftover in self.out.glob(pattern):
                shutil.rmtree(leftover)
        made = make_clips(self.data, self.out, self.settings, self.mix_first_noise)
        made["warnings"] = require_stage(self.data, 0)["warnings"] + made["warnings"]
        write_json(self.out / _DESCRIPTION, {"settings": asdict(self.settings), **made})
        return made["warnings"], files_below(self.out)

    def combine(self, results: list[Any]) -> list[Path]:
        for warning in results[0]:
            logger.warning("%s", warning)
        return []
