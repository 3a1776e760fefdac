"""Stage 4: enhance the test clips, and the held-out noise that shows the suppression."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pulse.data.datadir import Utterance
from pulse.io.digests import digest
from pulse.recipe.array import ArrayWork
from pulse.recipe.cut_stage import describe_clips, read_clips
from pulse.recipe.experiment import Experiment

TEST_SETS = ("test_noisy", "test_noise")
_MOST_NOISE_CLIPS = 40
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
        from pulse.inference.enhancer import Enhancer
        from pulse.io.audio import read_audio
        from pulse.io.audio_writer import write_audio

        net = self.experiment.summary()["settings"]["net"]
        enhancer = Enhancer(self.experiment.model, device=self.device, net=net)
        for name, clip in items:
            audio, rate = read_audio(clip.source)
            write_audio(self.output(name, clip), enhancer(audio[:, 0], rate), rate)
        return None, [self.output(*item) for item in items]

    def combine(self, results: list[Any]) -> list[Path]:
        return []
