"""Stage 2: the STFTs of the training and validation clips."""

import shutil
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

from pulse.config.settings import StftSettings, as_stored
from pulse.data.datadir import (
    TRAINING_SETS,
    kept_events,
    kept_target,
)
from pulse.data.origins import write_origins
from pulse.io.digests import digest
from pulse.io.files import write_json
from pulse.io.kaldi_tables import write_table
from pulse.recipe.cut_stage import Clip, describe_clips, read_clips
from pulse.recipe.disk import WritingWork, ark_bytes
from pulse.recipe.layout import data_of

#: In a dump: the labelled `events` of each recording, and the `target` class.
LABELS = "labels.json"


class Dump(WritingWork[Clip]):
    def __init__(self, clips: Path, out: Path, stft: StftSettings) -> None:
        super().__init__(out)
        self.clips, self.stft = clips, stft

    @cached_property
    def contents(self) -> dict[str, Any]:
        clips = describe_clips(self.clips)
        return {
            "stft": as_stored(self.stft),
            "clips": clips["settings"],
            "digests": clips["digests"],
        }

    @cached_property
    def _labels(self) -> dict[str, Any]:
        data = data_of(self.clips)
        labels = {"events": kept_events(data), "target": kept_target(data)}
        return {key: value for key, value in labels.items() if value}

    def make_fingerprint(self) -> str:
        return digest(self.contents, *filter(None, [self._labels]))

    def items(self) -> list[Clip]:
        return [(name, clip) for name in TRAINING_SETS for clip in read_clips(self.clips / name)]

    def sizes(self) -> dict[Path, float]:
        rate, clips = self.contents["clips"]["sample_rate"], [clip for _, clip in self.items()]
        sizes = (ark_bytes(c.seconds * rate, self.stft) * (1 + bool(c.reference)) for c in clips)
        return {self.out: sum(sizes)}

    def clear(self) -> None:
        super().clear()
        for name in TRAINING_SETS:
            shutil.rmtree(self.out / name, ignore_errors=True)

    def process(self, items: Sequence[Clip], job: int) -> tuple[Any, list[Path]]:
        # Planning does not wait for numpy.
        from pulse.data.features import write_features

        tables: dict[str, Any] = {}
        arks, rate = [], self.contents["clips"]["sample_rate"]
        for name, group in groupby(items, key=lambda item: item[0]):
            clips = [clip for _, clip in group]
            tables[f"{name}/utt2num_samples"] = {c.id: round(c.seconds * rate) for c in clips}
            for kind, sources in (
                ("feats", [(c.id, c.source) for c in clips]),
                ("clean", [(c.id, c.reference) for c in clips if c.reference]),
            ):
                if sources:
                    arks.append(self.out / name / f"{kind}.{job}.ark")
                    tables[f"{name}/{kind}.scp"] = write_features(arks[-1], sources, self.stft)
        return tables, arks

    def combine(self, results: list[Any]) -> list[Path]:
        tables: dict[str, dict[str, object]] = defaultdict(dict)
        for result in results:
            for name, entries in result.items():
                tables[name].update(entries)
        for name, table in tables.items():
            write_table(self.out / name, table)
        write_json(self.out / "dump.json", self.contents)
        write_json(self.out / LABELS, self._labels)
        data = data_of(self.clips)
        origins = [write_origins(data, self.clips / n, self.out / n) for n in TRAINING_SETS]
        return [*origins, *(self.out / name for name in (*tables, "dump.json", LABELS))]
