"""Stage 5: score what stage 4 wrote."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pulse import __version__
from pulse.audio.folders import safe_ids
from pulse.data.datadir import SPLITS, Utterance, kept_events, kept_text, read_datadir
from pulse.io.digests import digest
from pulse.io.files import read_json, write_json
from pulse.recipe.array import ArrayWork
from pulse.recipe.experiment import Experiment
from pulse.recipe.layout import data_of
from pulse.recipe.source_stage import has_found_noise
from pulse.recipe.stages import TEST_SETS, EnhanceSet, describe_clips, read_clips, test_clips
from pulse.recipe.stamps import require_stage

# pulse.scoring is imported where it is used, so that a rerun does not wait for numpy.
if TYPE_CHECKING:
    from pulse.scoring.pairs import Pair

_EVENTS = "events.json"


class ScoreSet(ArrayWork["Pair"]):
    def __init__(
        self, clips: Path, experiment: Experiment, metrics: Sequence[str], asr: str | None = None
    ) -> None:
        super().__init__(experiment.folder / "scores")
        self.clips, self.experiment, self.metrics = clips, experiment, metrics
        self.asr, self.data = asr, data_of(clips)
        self.enhanced = EnhanceSet(clips, experiment)

    def make_fingerprint(self) -> str:
        require_stage(self.enhanced.out, 4, self.enhanced.fingerprint)
        references = describe_clips(self.clips)["digests"]["test_noisy"]["clean"]
        wanted: list[object] = [self.enhanced.fingerprint, references, self.metrics, __version__]
        if self.asr:
            from pulse.scoring.recognition import check_recognition

            check_recognition(pairs := self.items())
            wanted += [self.asr, [pair.text for pair in pairs]]
        if events := kept_events(self.data):
            wanted.append(events)
        return digest(*wanted)

    def items(self) -> list["Pair"]:
        from pulse.scoring.pairs import pair_up

        pairs = []
        for name in TEST_SETS:
            clips = test_clips(self.clips, name)
            outputs = {clip.id: str(self.enhanced.output(name, clip)) for clip in clips}
            is_noise = name == "test_noise"
            text = self._text(clips) if self.asr and not is_noise else {}
            pairs += pair_up(clips, outputs, self.clips / name, is_noise, text)
        return pairs

    def _text(self, clips: Sequence[Utterance]) -> dict[str, str]:
        """The transcripts of those clips that are a whole utterance."""
        name = next((f"{s}_noisy" for s in SPLITS[::-1] if (self.data / f"{s}_noisy").is_dir()), "")
        if not (name and (text := kept_text(self.data, name))):
            return {}
        utterances = read_datadir(self.data / name)
        ids, seconds = safe_ids(u.id for u in utterances), {c.id: c.seconds for c in clips}
        whole = (u for u in utterances if abs(seconds.get(ids[u.id], -1) - u.seconds) < 0.01)
        return {ids[u.id]: text[u.id] for u in whole if u.id in text}

    def process(self, items: Sequence["Pair"], job: int) -> tuple[Any, list[Path]]:
        from pulse.scoring.clip_scores import score_clip

        written = self._score_events() if job == 1 else []
        return [score_clip(pair, self.metrics, self.asr) for pair in items], written

    def _score_events(self) -> list[Path]:
        if not (events := kept_events(self.data)):
            return []
        # Nothing else in this stage needs torch.
        from pulse.inference.model import Model
        from pulse.recipe.held_out_events import score_held_out

        net = self.experiment.summary()["settings"]["net"]
        model = Model.load(self.experiment.model, own_net=net)
        write_json(self.out / _EVENTS, {"scores": score_held_out(model, self.clips, events)})
        return [self.out / _EVENTS]

    def combine(self, results: list[Any]) -> list[Path]:
        # Only the merge draws, and matplotlib is slow to import.
        from pulse.scoring.results import RESULT_FILES, write_results

        training = self.experiment.summary()
        training["warnings"] = describe_clips(self.clips)["warnings"] + training["warnings"]
        scores = [clip for result in results for clip in result]
        suspects = self.enhanced.suspects()
        for clip in scores:
            if not clip["is_noise"] and clip["id"] in suspects:
                clip["suspect"] = suspects[clip["id"]]
        found = read_clips(self.clips / "train_noise") if has_found_noise(self.data) else []
        events = read_json(self.out / _EVENTS)["scores"] if kept_events(self.data) else None
        write_results(self.experiment.folder, self.items(), scores, training, events, found)
        return [self.experiment.folder / name for name in RESULT_FILES]
