"""The job arrays that write audio and features: cut (stage 1), dump (2) and enhance (4)."""

import logging
import shutil
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

from pulse.config.settings import Settings, StftSettings, as_stored
from pulse.data.datadir import TRAINING_SETS, Utterance, read_datadir
from pulse.io.digests import digest
from pulse.io.files import read_json, write_json
from pulse.io.kaldi_tables import write_table
from pulse.recipe.array import ArrayWork
from pulse.recipe.experiment import Experiment
from pulse.recipe.layout import fitted_to_data, mixes_first_noise
from pulse.recipe.stamps import files_below, require_stage

logger = logging.getLogger(__name__)

#: A clip, after the name of its set.
Clip = tuple[str, Utterance]


# Stage 1, as an array of one job, so that its draws cannot depend on the number of jobs.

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
        return digest(sources, as_stored(self.settings), self.mix_first_noise)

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
        write_json(self.out / _DESCRIPTION, {"settings": as_stored(self.settings), **made})
        return made["warnings"], files_below(self.out)

    def combine(self, results: list[Any]) -> list[Path]:
        for warning in results[0]:
            logger.warning("%s", warning)
        return []


# Stage 2: the STFTs of the training and validation clips.


class Dump(ArrayWork[Clip]):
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

    def make_fingerprint(self) -> str:
        return digest(self.contents)

    def items(self) -> list[Clip]:
        return [(name, clip) for name in TRAINING_SETS for clip in read_clips(self.clips / name)]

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
        return [self.out / name for name in (*tables, "dump.json")]


# Stage 4: enhance the test clips, and the held-out noise that shows the suppression.

TEST_SETS = ("test_noisy", "test_noise")
_MOST_NOISE_CLIPS = 40
_SUSPECTS = "suspects.json"


def test_clips(clips: Path, name: str) -> list[Utterance]:
    utterances = read_clips(clips / name)
    return utterances[:: -(-len(utterances) // _MOST_NOISE_CLIPS) if name == "test_noise" else 1]


class EnhanceSet(ArrayWork[Clip]):
    def __init__(self, clips: Path, experiment: Experiment, device: str = "cpu") -> None:
        super().__init__(experiment.enhanced)
        self.clips, self.experiment, self.device = clips, experiment, device

    def make_fingerprint(self) -> str:
        digests = describe_clips(self.clips)["digests"]
        names = [clip.id for _, clip in self.items()]
        return digest(
            self.experiment.model_digest(), [digests[s]["audio"] for s in TEST_SETS], names
        )

    def items(self) -> list[Clip]:
        return [(name, clip) for name in TEST_SETS for clip in test_clips(self.clips, name)]

    def output(self, name: str, clip: Utterance) -> Path:
        return self.out / name / f"{clip.id}.wav"

    def clear(self) -> None:
        super().clear()
        for name in TEST_SETS:
            shutil.rmtree(self.out / name, ignore_errors=True)

    def process(self, items: Sequence[Clip], job: int) -> tuple[Any, list[Path]]:
        # Only the jobs need torch; planning and merging do not wait for it.
        from pulse.audio.reader import read_audio
        from pulse.audio.writer import write_audio
        from pulse.inference.model import Model
        from pulse.inference.streaming import Streamer

        net = self.experiment.summary()["settings"]["net"]
        streamer, suspects = Streamer(Model.load(self.experiment.model, self.device, net)), {}
        for name, clip in items:
            audio, rate = read_audio(clip.source)
            enhanced, watch = streamer.watched(audio[:, :1], rate)
            write_audio(self.output(name, clip), enhanced[:, 0], rate)
            if name == "test_noisy" and (worst := watch.worst()):
                suspects[clip.id] = asdict(worst)
        return suspects, [self.output(*item) for item in items]

    def combine(self, results: list[Any]) -> list[Path]:
        suspects = {clip: worst for result in results for clip, worst in (result or {}).items()}
        write_json(self.out / _SUSPECTS, {"clips": suspects})
        return [self.out / _SUSPECTS]

    def suspects(self) -> dict[str, dict[str, float]]:
        """Each noisy clip's most suspect stretch; none if the model has no check for harm."""
        return read_json(path)["clips"] if (path := self.out / _SUSPECTS).exists() else {}
