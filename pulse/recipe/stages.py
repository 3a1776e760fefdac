"""The job arrays that write audio and features: cut (stage 1), dump (2) and enhance (4)."""

import logging
import math
import shutil
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from itertools import count, groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pulse.config.settings import Settings, StftSettings, as_stored
from pulse.data.datadir import (
    MIX_LIST,
    TRAINING_SETS,
    Utterance,
    kept_events,
    kept_target,
    read_datadir,
)
from pulse.data.origins import write_origins
from pulse.errors import some
from pulse.io.digests import digest
from pulse.io.files import read_json, write_json
from pulse.io.kaldi_tables import write_table
from pulse.recipe.array import ArrayWork, Item
from pulse.recipe.disk import require_room
from pulse.recipe.experiment import Experiment
from pulse.recipe.layout import Places, data_of, fitted_to_data, mixes_first_noise
from pulse.recipe.source_stage import MORE_CLIPS
from pulse.recipe.stamps import require_stage
from pulse.scoring.result_files import OWN_TEST_SET, RESULT_FILES

if TYPE_CHECKING:
    from pulse.data.clip_io import PlannedClip
    from pulse.data.clips import ClipPlan

logger = logging.getLogger(__name__)

#: A clip, after the name of its set.
Clip = tuple[str, Utterance]


class _Writing(ArrayWork[Item]):
    """Work that stops before it writes anything, if the disk is too small."""

    #: How to need less.
    cure = "set max_clips to take a smaller sample"

    @abstractmethod
    def sizes(self) -> dict[Path, float]:
        """The bytes that each folder will hold."""

    def plan(self, most_jobs: int) -> list[int] | None:
        if jobs := super().plan(most_jobs):
            require_room(self.sizes(), self.cure)
        return jobs


def _wav_bytes(samples: float) -> float:
    # Half a block is lost at the end of a file.
    return 4 * samples + 2048


def _ark_bytes(samples: float, stft: StftSettings) -> float:
    return 8 * stft.bins * (samples / stft.hop_length + 1)


# Stage 1. Every job plans all the clips, so that no draw depends on the number of jobs.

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


class Cut(_Writing[tuple[str, "PlannedClip"]]):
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
            self.out: sum(_wav_bytes(samples) for _, samples in files),
            dump: sum(_ark_bytes(samples, self._fitted.stft) for samples in dumped),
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


# Stage 2: the STFTs of the training and validation clips.

#: In a dump: the labelled `events` of each recording, and the `target` class.
LABELS = "labels.json"


class Dump(_Writing[Clip]):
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
        sizes = (_ark_bytes(c.seconds * rate, self.stft) * (1 + bool(c.reference)) for c in clips)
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


# Stage 4: enhance the test clips, and the held-out noise that shows the suppression.

TEST_SETS = ("test_noisy", "test_noise")
_MOST_NOISE_CLIPS = 40
_SUSPECTS, _MADE_FROM = "suspects.json", "made_from.json"


def test_clips(clips: Path, name: str) -> list[Utterance]:
    """A named test set may have no noise."""
    utterances = read_clips(clips / name) if (clips / name).is_dir() else []
    step = -(-len(utterances) // _MOST_NOISE_CLIPS) if name == "test_noise" else 1
    return utterances[:: max(1, step)]


class EnhanceSet(_Writing[Clip]):
    """`options` are `Streamer`'s. With None, they are those that stage 4 last had."""

    cure = "give a smaller test set"

    def __init__(
        self,
        clips: Path,
        experiment: Experiment,
        device: str = "cpu",
        options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(experiment.enhanced)
        self.clips, self.experiment, self.device = clips, experiment, device
        self.options = self._recorded().get("options", {}) if options is None else dict(options)

    @cached_property
    def made_from(self) -> dict[str, Any]:
        audio = describe_clips(self.clips)["digests"]["test_noisy"]["audio"]
        return {"audio": audio, "model": self.experiment.model_digest(), "options": self.options}

    def make_fingerprint(self) -> str:
        digests = describe_clips(self.clips)["digests"]
        audio = [digests[name]["audio"] for name in TEST_SETS if name in digests]
        names = [clip.id for _, clip in self.items()]
        return digest(self.made_from["model"], audio, names, *filter(None, [self.options]))

    def items(self) -> list[Clip]:
        return [(name, clip) for name in TEST_SETS for clip in test_clips(self.clips, name)]

    def output(self, name: str, clip: Utterance) -> Path:
        return self.out / name / f"{clip.id}.wav"

    def sizes(self) -> dict[Path, float]:
        rate = describe_clips(self.clips)["settings"]["sample_rate"]
        return {self.out: sum(_wav_bytes(clip.seconds * rate) for _, clip in self.items())}

    def clear(self) -> None:
        super().clear()
        if (self.out / "test_noisy").is_dir() and self._recorded().get("audio") != self.made_from[
            "audio"
        ]:
            self._keep_earlier_set()
        for name in TEST_SETS:
            shutil.rmtree(self.out / name, ignore_errors=True)
        write_json(self.out / _MADE_FROM, self.made_from)

    def process(self, items: Sequence[Clip], job: int) -> tuple[Any, list[Path]]:
        # Only the jobs need torch; planning and merging do not wait for it.
        from pulse.audio.reader import read_audio
        from pulse.audio.writer import write_audio
        from pulse.inference.events import enhance_and_review
        from pulse.inference.model import Model
        from pulse.inference.streaming import Streamer

        net = self.experiment.summary()["settings"]["net"]
        model = Model.load(self.experiment.model, self.device, net)
        streamer, found = Streamer(model, **self.options), {}
        for name, clip in items:
            audio, rate = read_audio(clip.source)
            enhanced, own = enhance_and_review(streamer, audio[:, :1], rate)
            write_audio(self.output(name, clip), enhanced[:, 0], rate)
            if name == "test_noisy":
                found[clip.id] = own
        return list(found.items()), [self.output(*item) for item in items]

    def combine(self, results: list[Any]) -> list[Path]:
        found: dict[str, dict[str, Any]] = {}
        for result in filter(None, results):
            if isinstance(result, dict):  # A job of an earlier release.
                result = [(clip, {"suspect": worst}) for clip, worst in result.items()]
            found.update(result)
        suspects = {clip: worst for clip, own in found.items() if (worst := own.pop("suspect"))}
        write_json(self.out / _SUSPECTS, {"clips": suspects, "sounds": found})
        return [self.out / _SUSPECTS]

    def suspects(self) -> dict[str, dict[str, float]]:
        """Each noisy clip's most suspect stretch; none if the model has no check for harm."""
        return read_json(path)["clips"] if (path := self.out / _SUSPECTS).exists() else {}

    def sounds(self, kind: str) -> dict[str, list[Sequence[float]]]:
        """Each noisy clip's "events" or "removed" sounds."""
        found = read_json(path).get("sounds", {}) if (path := self.out / _SUSPECTS).exists() else {}
        return {clip: own.get(kind, []) for clip, own in found.items()}

    def _recorded(self) -> dict[str, Any]:
        return read_json(path) if (path := self.out / _MADE_FROM).exists() else {}

    def _keep_earlier_set(self) -> None:
        """Move its audio and results to a name of their own. The locks stay where they are."""
        home, name = self.experiment.results, self.experiment.test_name or OWN_TEST_SET
        places = (self.experiment.tests / f"{name}.~{number}~" for number in count(1))
        kept = next(place for place in places if not place.exists())
        (kept / self.out.name).mkdir(parents=True)
        for path in [*map(home.joinpath, RESULT_FILES), *self.out.glob("[!.]*")]:
            if path.exists():
                path.rename(kept / path.relative_to(home))
        logger.warning(
            "The earlier audio and results may be another set's, and are kept as %s", kept
        )
