"""The default on recordings as people have them: one folder, other rates, events and words.

Finished runs are not repeated. Each row is printed when it is known.
"""

import argparse
import csv
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import yaml

import pulse
from benchmarks.common import RATE, machine, read_folder
from benchmarks.field_tasks import Tasks
from pulse.bin.main import dispatch
from pulse.labels import read_labels
from pulse.scoring import recognition
from pulse.scoring.event_scores import Matching, Stretch, score_events
from pulse.scoring.metrics import measure
from pulse.scoring.si_snr import si_snr

RECOGNISERS = ("facebook/wav2vec2-base-960h", "openai/whisper-tiny")
_LAYOUTS = 4


@dataclass(frozen=True)
class Bench:
    tasks: Tasks
    split: str
    settings: dict[str, Any]
    limits: list[float]
    recognisers: list[str]
    only: str
    every: int

    def one_folder(self) -> Iterator[str]:
        for name in filter(self._is_wanted, ("voicebank", "speech", "birds")):
            model = self._one_folder_model(name)
            yield f"{name}, from train/noisy alone: {self._gain(model, self.tasks.plain(name))}"
        if self._is_wanted("long"):
            gain = self._gain(self._songs_model(labelled=False), self.tasks.plain("birds"))
            yield f"birds, from long recordings alone: {gain}"

    def rates(self) -> Iterator[str]:
        birds = self.tasks.plain("birds")
        changes = [(3 * RATE, False), (15 * RATE, False), (RATE // 8, False), (3 * RATE, True)]
        for task in (birds, *(self.tasks.rewritten(birds, *change) for change in changes)):
            if self._is_wanted(task.name):
                yield f"{task.name}: {self._gain(self._two_folder_model(task), task)}"

    def high_call(self) -> Iterator[str]:
        task = self.tasks.high_calls()
        enhancer, gains = pulse.Enhancer(self._two_folder_model(task)), []
        for name, call in read_folder(task / "test/call").items():
            output = enhancer(*soundfile.read(task / "test/noisy" / name, dtype="float32"))
            gains.append(20 * np.log10(abs(output @ call) / (call @ call)))
        yield (
            f"a call at 14 kHz, model at {enhancer.sample_rate} Hz: its level changes by "
            f"{np.median(gains):.2f} dB in the median of {len(gains)}, {min(gains):.2f} at worst"
        )

    def events(self) -> Iterator[str]:
        for name in filter(self._is_wanted, ("labelled", "long")):
            model = self._songs_model(labelled=name == "labelled")
            for rate in (RATE, 44_100):
                stretches = [self._detected(model, seed, rate) for seed in range(_LAYOUTS)]
                scores = score_events(stretches, Matching(gap=0.5), 0.5)
                yield f"{name} model, recordings at {rate} Hz: {scores}"

    def unprocessed(self) -> Iterator[str]:
        noisy, clean = (
            read_folder(self.tasks.corpus / f"voicebank/{kind}_testset_wav")
            for kind in ("noisy", "clean")
        )
        for metric in ("si_snr", "pesq", "stoi"):
            values = [measure(metric, noisy[name], clean[name], RATE) for name in noisy]
            yield f"{metric} of {len(values)} files: {np.mean(values):.3f}"

    def words(self) -> Iterator[str]:
        with (self.tasks.corpus / "voicebank/transcripts.tsv").open() as file:
            texts = {Path(row[0]).stem: row[1] for row in csv.reader(file, delimiter="\t")}
        clips = read_folder(self.tasks.plain("voicebank") / self.split / "noisy")
        clips = dict(list(clips.items())[:: self.every])
        said = [texts[Path(name).stem] for name in clips]
        count = sum(len(recognition.plain_words(text).split()) for text in said)
        languages = {
            name: [
                recognition.spoken_language(audio, RATE, text, name)
                for audio, text in zip(clips.values(), said, strict=True)
            ]
            for name in self.recognisers
        }
        for limit in self.limits:
            sounds = list(clips.values())
            if limit:
                model = self._one_folder_model("voicebank")
                enhancer = pulse.Enhancer(model, max_attenuation_db=limit)
                sounds = [enhancer(audio, RATE) for audio in sounds]
            for name in self.recognisers:
                heard = map(partial(self._heard, name), sounds, languages[name])
                errors = sum(map(recognition.count_errors, said, heard))
                yield f"{name}, limit {limit:g} dB: {errors} of {count}, {errors / count:.1%}"

    def _is_wanted(self, name: str) -> bool:
        return not self.only or name in self.only.split(",")

    def _trained(self, name: str, **data: Any) -> Path:
        tag = "-".join([name, *(f"{key}{value}" for key, value in self.settings.items())])
        if not (model := self.tasks.work / "exp" / tag / "model.pt").exists():
            pulse.train(exp=model.parent, root=self.tasks.work, **data, **self.settings)
        return model

    def _one_folder_model(self, name: str) -> Path:
        return self._trained(f"{name}-alone", noisy=self.tasks.plain(name) / "train/noisy")

    def _two_folder_model(self, task: Path) -> Path:
        return self._trained(task.name, noisy=task / "train/noisy", noise=task / "train/noise")

    def _songs_model(self, labelled: bool) -> Path:
        songs = self.tasks.songs("train")
        if not labelled:
            return self._trained("long", noisy=songs / "recordings")
        return self._trained(
            "labelled", recordings=songs / "recordings", labels=songs / "events.tsv"
        )

    def _gain(self, model: Path, task: Path) -> str:
        enhancer, gains = pulse.Enhancer(model), []
        for name, clean in read_folder(task / self.split / "clean").items():
            noisy, rate = soundfile.read(task / self.split / "noisy" / name, dtype="float32")
            gains.append(si_snr(enhancer(noisy, rate), clean) - si_snr(noisy, clean))
        return f"{np.mean(gains):.2f} dB SI-SNRi, model at {enhancer.sample_rate} Hz"

    def _detected(self, model: Path, seed: int, rate: int) -> Stretch:
        songs = self.tasks.songs(self.split, seed)
        folder = songs if rate == RATE else self.tasks.rewritten(songs, rate, resampled=True)
        (recording,) = (folder / "recordings").iterdir()
        out = model.parent / "events" / f"{folder.name}.wav"
        options = ["--labels=dcase", "--label-threshold=0", "--label-gap=0.5"]
        dispatch("enhance", [f"--model={model}", str(recording), str(out), *options])
        (labels,) = read_labels(songs / "events.tsv").events.values()
        found = np.loadtxt(out.with_suffix(".events.tsv"), skiprows=1, usecols=(1, 2, 4), ndmin=2)
        return [(label.start, label.end) for label in labels], found.tolist()

    def _heard(self, recogniser: str, audio: np.ndarray, language: str | None) -> str:
        path = self.tasks.work / "heard" / recogniser / hashlib.sha256(audio.tobytes()).hexdigest()
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(recognition.transcribe(audio, RATE, recogniser, language))
        return path.read_text()


def main() -> None:
    parts = [name for name in vars(Bench) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="the recordings, with their mix.py and hard.py")
    parser.add_argument("work", type=Path, help="folder for the tasks and the experiments")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--only", default="", help="names of a part's rows, with commas between")
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    parser.add_argument("--settings", type=yaml.safe_load, default={}, help="as '{steps: 1000}'")
    parser.add_argument(
        "--limits",
        nargs="+",
        type=float,
        default=[0, recognition.RECOGNISER_LIMIT_DB, np.inf],
        help="of the attenuation, in dB, for words; 0 is the input",
    )
    parser.add_argument("--recognisers", nargs="+", default=RECOGNISERS)
    parser.add_argument(
        "--every", type=int, default=1, help="for words, take one clip in this many"
    )
    options = parser.parse_args()
    tasks = Tasks(options.corpus, options.work.absolute())
    bench = Bench(tasks, *(getattr(options, key.name) for key in fields(Bench)[1:]))
    print(machine())
    for part in options.parts:
        for row in getattr(bench, part)():
            print(f"{part}: {row}", flush=True)


if __name__ == "__main__":
    main()
