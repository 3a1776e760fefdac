"""Stage 5: score what stage 4 wrote."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pulse import __version__
from pulse.audio.folders import safe_ids
from pulse.data.datadir import SPLITS, Utterance, kept_events, kept_text, read_datadir
from pulse.data.origins import read_origins, write_origins
from pulse.io.digests import digest
from pulse.io.files import read_json, write_json
from pulse.recipe.array import ArrayWork
from pulse.recipe.cut_stage import describe_clips, read_clips
from pulse.recipe.enhance_stage import TEST_SETS, EnhanceSet, test_clips
from pulse.recipe.experiment import Experiment
from pulse.recipe.layout import data_of
from pulse.recipe.named_sets import training_clips
from pulse.recipe.source_stage import has_found_noise
from pulse.recipe.stamps import require_stage
from pulse.scoring.result_files import RESULT_FILES

# The rest of pulse.scoring is imported where it is used, so that a rerun does not wait for numpy.
if TYPE_CHECKING:
    from pulse.scoring.pairs import Pair

_EVENTS, _EDGE = "events.json", "high_pass.json"
_REMOVED_LISTED = 10
_NO_BASELINES = (
    "There are no baselines, since the filter's edge is chosen on the tag's own clips, which are "
    "gone. Stages 0 and 1 make them again."
)


class ScoreSet(ArrayWork["Pair"]):
    def __init__(
        self, clips: Path, experiment: Experiment, metrics: Sequence[str], asr: str | None = None
    ) -> None:
        super().__init__(experiment.results / "scores")
        self.clips, self.experiment, self.metrics = clips, experiment, metrics
        self.asr, self.data = asr, data_of(clips)
        self.enhanced = EnhanceSet(clips, experiment)
        #: The clips that the model learnt from, unless they have been deleted.
        self._training = training_clips(clips, experiment)

    @cached_property
    def _has_references(self) -> bool:
        return any(clip.reference for clip in read_clips(self.clips / "test_noisy"))

    @property
    def _has_baselines(self) -> bool:
        return self._has_references and self._training.is_dir()

    def make_fingerprint(self) -> str:
        require_stage(self.enhanced.out, 4, self.enhanced.fingerprint)
        digests = describe_clips(self.clips)["digests"]
        references = digests["test_noisy"]["clean"]
        wanted: list[object] = [self.enhanced.fingerprint, references, self.metrics, __version__]
        if self.asr:
            from pulse.scoring.recognition import check_recognition

            check_recognition(pairs := self.items())
            wanted += [self.asr, [pair.text for pair in pairs]]
        if events := kept_events(self.data):
            wanted.append(events)
        if self._has_baselines:
            # The high-pass filter's edge comes from the other sets.
            wanted.append(describe_clips(self._training)["digests"])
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
        # Every job finds the same edge, in about a second, so none waits for another.
        edge = self._choose_edge() if self._has_baselines else {}
        if edge and job == 1:
            write_json(self.out / _EDGE, edge)
            written.append(self.out / _EDGE)
        edge_hz = edge.get("edge_hz")
        return [score_clip(pair, self.metrics, self.asr, edge_hz) for pair in items], written

    def _choose_edge(self) -> dict[str, Any]:
        from pulse.scoring.high_pass_edge import edge_by_references, edge_by_spectra

        split = "train" if self._validates_on_test() else "valid"
        noisy, noise = (
            read_clips(self._training / f"{split}_{kind}") for kind in ("noisy", "noise")
        )
        sample_rate = describe_clips(self.clips)["settings"]["sample_rate"]
        if paired := [clip for clip in noisy if clip.reference]:
            edge_hz, means = edge_by_references(paired, sample_rate), "references"
        else:
            edge_hz, means = edge_by_spectra(noisy, noise, sample_rate), "spectra"
        return {"edge_hz": edge_hz, "chosen_by": f"{split}_{means}"}

    def _validates_on_test(self) -> bool:
        """Whether the two sets share audio, as they do where the user gave no test set."""
        valid_audio = describe_clips(self._training)["digests"]["valid_noisy"]["audio"]
        if valid_audio == describe_clips(self.clips)["digests"]["test_noisy"]["audio"]:
            return True
        if (self.data / "train_noisy").is_dir() and not any(
            (self.data / f"test_{kind}").is_dir() for kind in ("noisy", "clean")
        ):
            return True
        valid, test = self._spans(data_of(self._training), "valid"), self._spans(self.data, "test")
        return any(
            start < other_stop and other_start < stop
            for source, spans in valid.items()
            for start, stop in spans
            for other_start, other_stop in test.get(source, [])
        )

    @staticmethod
    def _spans(data: Path, split: str) -> dict[str, list[tuple[float, float]]]:
        """The stretches of each file that the user gave as that set's signal."""
        spans: dict[str, list[tuple[float, float]]] = {}
        for folder in (data / f"{split}_{kind}" for kind in ("noisy", "clean")):
            for u in read_datadir(folder) if folder.is_dir() else []:
                spans.setdefault(os.path.realpath(u.source), []).append((u.start, u.stop))
        return spans

    def _score_events(self) -> list[Path]:
        if not (events := kept_events(self.data)):
            return []
        # Nothing else in this stage needs torch.
        from pulse.inference.model import Model
        from pulse.recipe.held_out_events import score_held_out

        net = self.experiment.summary()["settings"]["net"]
        model = Model.load(self.experiment.model, own_net=net)
        write_json(self.out / _EVENTS, score_held_out(model, self.clips, events))
        return [self.out / _EVENTS]

    def _removed(self) -> list[dict[str, Any]]:
        from pulse.inference.removed import Removed

        write_origins(self.data, self.clips / "test_noisy", self.out)
        places = {
            clip: (origin.source.removeprefix("./"), origin.start)
            for clip, origin in read_origins(self.out).items()
        }
        found = [
            (c, Removed(*s)) for c, own in self.enhanced.sounds("removed").items() for s in own
        ]
        rows = []
        for clip, sound in sorted(found, key=lambda item: -item[1].prominence)[:_REMOVED_LISTED]:
            file, offset = places.get(clip, (clip, 0))
            rows.append({"clip": clip, "file": file, "offset": offset, **asdict(sound)})
        return rows

    def combine(self, results: list[Any]) -> list[Path]:
        # Only the merge draws, and matplotlib is slow to import.
        from pulse.scoring.judged import Scene
        from pulse.scoring.report import Sounds
        from pulse.scoring.results import show_sets_together, write_results

        training = self.experiment.summary()
        training["warnings"] = describe_clips(self.clips)["warnings"] + training["warnings"]
        scores = [clip for result in results for clip in result]
        suspects = self.enhanced.suspects()
        for clip in scores:
            if not clip["is_noise"] and clip["id"] in suspects:
                clip["suspect"] = suspects[clip["id"]]
        has_pauses = self._training.is_dir() and has_found_noise(data_of(self._training))
        found = read_clips(self._training / "train_noise") if has_pauses else []
        judged = read_json(self.out / _EVENTS) if kept_events(self.data) else {}
        scenes = [Scene(**scene).below(self.clips) for scene in judged.get("scenes", [])]
        sounds = Sounds(self._removed(), self.enhanced.sounds("events"), scenes)
        events = judged.get("scores")
        edge = read_json(self.out / _EDGE) if self._has_baselines else None
        if self._has_references and not edge:
            training["warnings"].append(_NO_BASELINES)
        experiment = self.experiment
        about = {
            "name": experiment.folder.resolve().name,
            "test_set": experiment.test_name,
            "made_from": self.enhanced.made_from,
        }
        write_results(
            experiment.results, self.items(), scores, training, events, found, edge, about, sounds
        )
        show_sets_together(experiment.folder)
        return [experiment.results / name for name in RESULT_FILES]
