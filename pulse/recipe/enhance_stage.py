"""Stage 4: enhance the test clips, and the held-out noise that shows the suppression."""

import logging
import shutil
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

from pulse.data.datadir import (
    Utterance,
)
from pulse.io.digests import digest
from pulse.io.files import read_json, write_json
from pulse.recipe.cut_stage import Clip, describe_clips, read_clips
from pulse.recipe.disk import WritingWork, wav_bytes
from pulse.recipe.experiment import Experiment
from pulse.scoring.result_files import OWN_TEST_SET, RESULT_FILES

logger = logging.getLogger(__name__)
TEST_SETS = ("test_noisy", "test_noise")
_MOST_NOISE_CLIPS = 40
_SUSPECTS, _MADE_FROM = "suspects.json", "made_from.json"


def test_clips(clips: Path, name: str) -> list[Utterance]:
    """A named test set may have no noise."""
    utterances = read_clips(clips / name) if (clips / name).is_dir() else []
    step = -(-len(utterances) // _MOST_NOISE_CLIPS) if name == "test_noise" else 1
    return utterances[:: max(1, step)]


class EnhanceSet(WritingWork[Clip]):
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
        return {self.out: sum(wav_bytes(clip.seconds * rate) for _, clip in self.items())}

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
