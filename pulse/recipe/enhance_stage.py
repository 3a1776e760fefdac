"""Stage 4: enhance the test clips, and the held-out noise that shows the suppression."""

import shutil
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pulse.data.datadir import Utterance
from pulse.io.digests import digest
from pulse.io.versioned import read_json, write_json
from pulse.recipe.array import ArrayWork
from pulse.recipe.cut_stage import describe_clips, read_clips
from pulse.recipe.experiment import Experiment

TEST_SETS = ("test_noisy", "test_noise")
_MOST_NOISE_CLIPS = 40
_SUSPECTS = "suspects.json"
Clip = tuple[str, Utterance]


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
        from pulse.inference.model import Model
        from pulse.inference.streaming import Streamer
        from pulse.io.audio import read_audio
        from pulse.io.audio_writer import write_audio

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
