"""Stage 1: write the clips. Every job plans them all, so no draw depends on the number of jobs."""

import logging
import math
import shutil
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pulse.config.settings import Settings, as_stored
from pulse.data.datadir import (
    MIX_LIST,
    TRAINING_SETS,
    Utterance,
    read_datadir,
)
from pulse.errors import some
from pulse.io.digests import digest
from pulse.io.files import read_json, write_json
from pulse.recipe.disk import WritingWork, ark_bytes, wav_bytes
from pulse.recipe.layout import Places, fitted_to_data, mixes_first_noise
from pulse.recipe.source_stage import MORE_CLIPS
from pulse.recipe.stamps import require_stage

if TYPE_CHECKING:
    from pulse.data.clip_io import PlannedClip
    from pulse.data.clips import ClipPlan

logger = logging.getLogger(__name__)

#: A clip, after the name of its set.
Clip = tuple[str, Utterance]
_DESCRIPTION = "clips.json"


def describe_clips(folder: Path) -> dict[str, Any]:
    """The settings, each set's digests, and the warnings of a finished stage 1."""
    require_stage(folder, 1)
    return read_json(folder / _DESCRIPTION)


def read_clips(folder: Path) -> list[Utterance]:
    """One set of stage 1. Its audio lies in its folder, wherever the recipe has moved since."""

    def here(source: str) -> str:
        return str(folder.joinpath(*Path(source).parts[-2:]))

    return [
        replace(clip, source=here(clip.source), reference=clip.reference and here(clip.reference))
        for clip in read_datadir(folder)
    ]


class Cut(WritingWork[tuple[str, "PlannedClip"]]):
    def __init__(self, data: Path, out: Path, settings: Settings) -> None:
        super().__init__(out)
        self.data, self._fitted = data, fitted_to_data(settings, data)
        self.settings = self._fitted.clips
        self.mix_first_noise = mixes_first_noise(data, settings)

    @cached_property
    def _clips(self) -> "ClipPlan":
        # A rerun does not wait for numpy.
        from pulse.data.clips import ClipPlan

        return ClipPlan(self.data, self.settings, self.mix_first_noise)

    def make_fingerprint(self) -> str:
        sources = require_stage(self.data, 0)["fingerprint"]
        return digest(sources, as_stored(self.settings), self.mix_first_noise)

    def items(self) -> list[tuple[str, "PlannedClip"]]:
        return [(name, clip) for name, clips in self._clips.clips.items() for clip in clips]

    def sizes(self) -> dict[Path, float]:
        """With stage 2's, or the refusal would come only after all the cutting."""
        dump = Places.of(self.data.absolute(), self._fitted).dump
        files = [(n, c.samples) for n, c in self.items() for _ in range(1 + c.has_reference)]
        dumped = [samples for name, samples in files if name in TRAINING_SETS]
        return {
            self.out: sum(wav_bytes(samples) for _, samples in files),
            dump: sum(ark_bytes(samples, self._fitted.stft) for samples in dumped),
        }

    def clear(self) -> None:
        super().clear()
        for leftover in self.out.glob("*_nois[ey]"):
            shutil.rmtree(leftover)

    def process(
        self, items: Sequence[tuple[str, "PlannedClip"]], job: int
    ) -> tuple[Any, list[Path]]:
        from pulse.data.clip_io import write_clip

        clips, files = [], []
        with closing(self._clips.reader) as reader:
            warnings = self._clips.warnings() if job == 1 else []
            for name, clip in items:
                written, paths = write_clip(clip, self.out / name, self.settings.sample_rate)
                clips.append((name, written))
                files += paths
        return {"clips": clips, "warnings": warnings, "cancel": sorted(reader.cancelling)}, files

    def combine(self, results: list[Any]) -> list[Path]:
        from pulse.data.clip_io import list_clips
        from pulse.data.mixing import write_mix_list

        if isinstance(results[0], list):
            return []  # The one job of an earlier release wrote the tables itself.
        for stale in [*self.out.glob("*/*"), *self.out.glob("*/*/.*.partial")]:
            if stale.is_file():
                stale.unlink()
        digests = {}
        for name, planned in self._clips.clips.items():
            written = [clip for result in results for own, clip in result["clips"] if own == name]
            digests[name] = list_clips(written, self.out / name, self.settings.sample_rate)
            if offered := self._clips.offered.get(name):
                logger.info("%s: took %d of %d clips. %s", name, len(planned), offered, MORE_CLIPS)
        for name, mixtures in self._clips.mixtures.items():
            write_mix_list(self.out / name / MIX_LIST, mixtures)
        for warning in (warnings := self._warnings(results)):
            logger.warning("%s", warning)
        description = {"settings": as_stored(self.settings), "digests": digests}
        write_json(self.out / _DESCRIPTION, {**description, "warnings": warnings})
        return [self.out / _DESCRIPTION, *filter(Path.is_file, self.out.glob("*/*"))]

    def _warnings(self, results: list[Any]) -> list[str]:
        sources = require_stage(self.data, 0)
        warnings = sources["warnings"] + results[0]["warnings"]
        if (self.settings.max_clips or math.inf) > sources.get("max_clips", math.inf):
            warnings.append(
                f"Stage 0 took a sample for 'max_clips: {sources['max_clips']}', so no more is "
                "used. To take more, run stage 0 again with the data options."
            )
        if cancelling := sorted({source for result in results for source in result["cancel"]}):
            warnings.append(
                f"The channels of {some(cancelling)} cancel in their mean, as when one has the "
                "opposite polarity, so one channel is used where they do. To choose it, set "
                "'channel: 1'."
            )
        return warnings
