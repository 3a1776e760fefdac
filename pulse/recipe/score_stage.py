"""Stage 5: score what stage 4 wrote."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pulse import __version__
from pulse.io.digests import digest
from pulse.recipe.array import ArrayWork
from pulse.recipe.cut_stage import describe_clips
from pulse.recipe.enhance_stage import TEST_SETS, EnhanceSet, test_clips
from pulse.recipe.experiment import Experiment
from pulse.recipe.stamps import require_stage
from pulse.scoring.clip_scores import score_clip
from pulse.scoring.pairs import Pair, pair_up


class ScoreSet(ArrayWork[Pair]):
    def __init__(self, clips: Path, experiment: Experiment, metrics: Sequence[str]) -> None:
        super().__init__(experiment.folder / "scores")
        self.clips, self.experiment, self.metrics = clips, experiment, metrics
        self.enhanced = EnhanceSet(clips, experiment)

    def make_fingerprint(self) -> str:
        require_stage(self.enhanced.out, 4, self.enhanced.fingerprint)
        references = describe_clips(self.clips)["digests"]["test_noisy"]["clean"]
        return digest(self.enhanced.fingerprint, references, self.metrics, __version__)

    def items(self) -> list[Pair]:
        pairs = []
        for name in TEST_SETS:
            clips = test_clips(self.clips, name)
            outputs = {clip.id: str(self.enhanced.output(name, clip)) for clip in clips}
            pairs += pair_up(clips, outputs, self.clips / name, is_noise=name == "test_noise")
        return pairs

    def process(self, items: Sequence[Pair], job: int) -> tuple[Any, list[Path]]:
        return [score_clip(pair, self.metrics) for pair in items], []

    def combine(self, results: list[Any]) -> list[Path]:
        # Only the merge draws, and matplotlib is slow to import.
        from pulse.scoring.results import RESULT_FILES, write_results

        training = self.experiment.summary()
        training["warnings"] = describe_clips(self.clips)["warnings"] + training["warnings"]
        scores = [clip for result in results for clip in result]
        write_results(self.experiment.folder, self.items(), scores, training)
        return [self.experiment.folder / name for name in RESULT_FILES]
