"""The paper's five rows on speech, scaled down, and which of its claims hold at that scale.

python -m benchmarks.paper_claims CORPUS WORK [--steps 1000] [--clips 64]

Every row has its own YAML's net and loss, and the same number of steps and of patches. Its rate
and its prior are tuned on the valid split with the first seed. Finished runs are kept.
"""

import argparse
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch

from benchmarks.common import RATE, machine, show
from benchmarks.patch_baselines import MixitOnPatches, SupervisedOnPatches
from pulse import Enhancer
from pulse.bin.main import dispatch
from pulse.config.parsing import parse_settings
from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.inference.model import Model
from pulse.io.digests import digest
from pulse.io.files import read_json, write_json
from pulse.methods.method import chosen_method
from pulse.nets import build_net
from pulse.recipe.experiment import Experiment
from pulse.recipe.pipeline import Pipeline
from pulse.resources import keep_freed_memory
from pulse.scoring.si_snr import si_snr
from pulse.training.gradients import accumulate_gradients
from pulse.training.optimizers import Optimizer
from pulse.training.ranks import Ranks
from pulse.training.validation import validate

CONF = Path(__file__).parents[1] / "egs/timit_demand/conf"
#: For each YAML, the row's title and the paper's SI-SNRi in dB.
ROWS = {
    "pulse": ("PULSE", 14.62),
    "supervised": ("supervised", 15.86),
    "mixit": ("MixIT", 12.19),
    "pulse_unweighted": ("PULSE without the weights", 9.30),
    "pulse_unbiased": ("PULSE with the unbiased risk", 12.96),
}
#: Each claim is that PULSE's lead over a row is more than so many dB.
CLAIMS = {
    "PULSE beats MixIT": ("mixit", 0),
    "it is within 2 dB of supervised training": ("supervised", -2),
    "the weights matter": ("pulse_unweighted", 0),
    "the non-negative risk matters": ("pulse_unbiased", 0),
}
SEEDS = range(3)
# Tuning starts at a third of the paper's rates, which are for a batch of 256.
_RATE_FACTORS = (1 / 27, 1 / 9, 1 / 3, 1, 3, 9, 27)
_PRIORS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_USELESS_DB = 0.2
# In so few steps nothing overfits, and dropout only keeps the nets from learning.
_SHARED = {"batch_size": 8, "patches": 8, "schedule": "decay", "dropout": 0}
_BASELINES = {"supervised": (SupervisedOnPatches, 1), "mixit": (MixitOnPatches, 3)}


@dataclass(frozen=True)
class Row:
    settings: Settings
    #: Test SI-SNRi of each seed. A run that diverged, or silenced a clip, has minus infinity.
    scores: list[float]
    seconds: float
    corrected: float


@dataclass(frozen=True)
class Study:
    work: Path
    steps: int
    clips: int

    def files(self, split: str, kind: str) -> list[Path]:
        paths = sorted((self.work / "speech" / split / kind).glob("*.wav"))
        count = len(paths) if split == "train" else min(self.clips, len(paths))
        return [paths[index * len(paths) // count] for index in range(count)]

    def dump(self) -> Path:
        """Stages 0 to 2, which all rows share."""
        experiment, options = Experiment(self.work / f"claims/data-{self.clips}"), []
        experiment.folder.mkdir(parents=True, exist_ok=True)
        for split, prefix in (("train", ""), ("valid", "valid-"), ("test", "test-")):
            for kind in ("noisy", "noise", "clean"):
                table = experiment.folder / f"{split}_{kind}.scp"
                table.write_text("".join(f"{p.stem} {p}\n" for p in self.files(split, kind)))
                options.append(f"--{prefix}{kind}={table}")
        pipeline = Pipeline(self.work / "claims", experiment, self.untuned("pulse"))
        with pipeline.opened() as staging:
            if not pipeline.keeps_its_data:
                dispatch("prepare", [*options, str(staging)])
                pipeline.adopt(staging)
            return pipeline.dump()

    def untuned(self, conf: str) -> Settings:
        settings = parse_settings(["--conf", str(CONF / f"{conf}.yaml")])
        rate = settings.train.learning_rate / 3
        return settings.changed(steps=self.steps, learning_rate=rate, **_SHARED)

    def folder(self, settings: Settings) -> Path:
        return self.work / "claims/runs" / digest(settings.flat(), self.clips)

    def train(self, settings: Settings, dump: Path) -> dict[str, Any]:
        """Returns the run's record, whose `valid` is None if it diverged or silenced a clip."""
        if not (path := self.folder(settings) / "record.json").exists():
            data, began = TrainingData.open(dump, settings.uses_references), time.process_time()
            model, corrected = fit(settings, data)
            seconds = time.process_time() - began
            path.parent.mkdir(parents=True, exist_ok=True)
            model.save(path.with_name("model.pt"))
            result = validate(model, data, "si_snri", Ranks())
            valid = None if result.silent else result.mean
            write_json(path, {"valid": valid, "seconds": seconds, "corrected": corrected})
        return read_json(path)

    def test(self, settings: Settings) -> float:
        if not (path := self.folder(settings) / "test.json").exists():
            enhancer, gains = Enhancer(path.with_name("model.pt")), []
            for pair in zip(self.files("test", "noisy"), self.files("test", "clean"), strict=True):
                noisy, clean = (soundfile.read(file, dtype="float32")[0] for file in pair)
                gains.append(si_snr(enhancer(noisy, RATE), clean) - si_snr(noisy, clean))
            mean = float(np.mean(gains))
            write_json(path, {"si_snri": mean if math.isfinite(mean) else None})
        return _or_worst(read_json(path)["si_snri"])

    def tune(self, conf: str, dump: Path) -> Settings:
        def score(settings: Settings) -> float:
            valid = _or_worst(self.train(settings, dump)["valid"])
            print(f"{conf}, {_tuned_values(settings)}: {valid:.2f} dB on valid", file=sys.stderr)
            return valid

        best = self.untuned(conf)
        rates = [factor * best.train.learning_rate for factor in _RATE_FACTORS]
        best = climb(best, "learning_rate", rates, score)
        if not _is_pu(best):
            return best
        return climb(climb(best, "prior", _PRIORS, score), "learning_rate", rates, score)

    def row(self, conf: str, dump: Path) -> Row:
        best = self.tune(conf, dump)
        runs = [best.changed(seed=seed) for seed in SEEDS]
        records = [self.train(run, dump) for run in runs]
        return Row(
            best,
            [self.test(run) for run in runs],
            *(float(np.mean([r[key] for r in records])) for key in ("seconds", "corrected")),
        )


def fit(settings: Settings, data: TrainingData) -> tuple[Model, float]:
    """The last step's model, and the share of the paper's-loss steps that nnPU corrected.

    This is stage 3 less its checks, which would take longer than these runs do.
    """
    torch.manual_seed(settings.train.seed)
    if _is_pu(settings):
        phase = chosen_method(settings).plan(settings, data)[-1]
    else:
        kind, outputs = _BASELINES[settings.method.method]
        phase = kind(build_net(settings, outputs), settings, data)
    optimizer, corrected = Optimizer(phase.net, phase.plan, phase.steps), []
    for step in range(phase.steps):
        log = accumulate_gradients(phase, step, Ranks(), settings.train.batch_size).log
        optimizer.step(step)
        if step >= settings.own["logistic_warmup"] * phase.steps:
            corrected.append(log.get("corrected", 0))
    return Model(phase.net, settings), float(np.mean(corrected))


def climb(
    start: Settings, key: str, values: Sequence[float], score: Callable[[Settings], float]
) -> Settings:
    """Move along the values, from that of `start`, until neither neighbour scores higher."""
    scores: dict[int, float] = {}
    place = values.index(start.flat()[key])
    while True:
        for index in (place, place - 1, place + 1):
            if 0 <= index < len(values) and index not in scores:
                scores[index] = score(start.changed(**{key: values[index]}))
        best = max(scores, key=scores.__getitem__)
        if scores[best] <= _USELESS_DB and min(scores) > 0:
            # Collapsed runs give no slope. The cure is a lower rate, or a lower prior.
            place = min(scores)
        elif best == place:
            return start.changed(**{key: values[place]})
        else:
            place = best


def verdict(ours: Sequence[float], theirs: Sequence[float], lead: float) -> str:
    """Three seeds all beat three others by chance once in twenty times."""
    if max(*ours, *theirs) <= _USELESS_DB:
        return "neither row has learnt"
    if min(ours) > max(theirs) + lead:
        return "holds"
    return "fails" if max(ours) < min(theirs) + lead else "the seeds disagree"


def _is_pu(settings: Settings) -> bool:
    return settings.method.method == "pu"


def _or_worst(score: float | None) -> float:
    return -math.inf if score is None else score


def _tuned_values(settings: Settings) -> str:
    prior = f", prior {settings.flat()['prior']}" if _is_pu(settings) else ""
    return f"rate {settings.train.learning_rate:.2g}{prior}"


def _each(scores: Sequence[float]) -> str:
    return ", ".join(f"{score:.2f}" if math.isfinite(score) else "failed" for score in scores)


def mean_lead(ours: Sequence[float], theirs: Sequence[float]) -> str:
    """Over the seeds that did not fail."""
    rows = [[score for score in row if math.isfinite(score)] for row in (ours, theirs)]
    return f"{np.mean(rows[0]) - np.mean(rows[1]):+.2f}" if all(rows) else "-"


def _corrected(row: Row) -> str:
    is_corrected = _is_pu(row.settings) and row.settings.own["risk"] == "nnpu"
    return f"{row.corrected:.0%}" if is_corrected else "-"


def show_tables(rows: dict[str, Row]) -> None:
    lines = [
        (
            *(ROWS[conf][0], _each(row.scores), f"{ROWS[conf][1]:.2f}"),
            *(_tuned_values(row.settings), _corrected(row), f"{row.seconds:.0f}"),
        )
        for conf, row in rows.items()
    ]
    show(("method", "SI-SNRi (dB)", "in the paper", "tuned", "corrected", "CPU s"), lines)
    ours, claims = rows["pulse"].scores, []
    for claim, (conf, least) in CLAIMS.items():
        leads = (mean_lead(ours, rows[conf].scores), f"{ROWS['pulse'][1] - ROWS[conf][1]:+.2f}")
        claims.append((claim, *leads, verdict(ours, rows[conf].scores, least)))
    show(("claim", "PULSE's lead (dB)", "in the paper", "at this scale"), claims)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="the recordings, with their mix.py")
    parser.add_argument("work", type=Path, help="folder for the clips and the experiments")
    parser.add_argument("--steps", type=int, default=1000, help="length of every run")
    parser.add_argument("--clips", type=int, default=64, help="most clips to validate and test on")
    options = parser.parse_args()
    study = Study(options.work.absolute(), options.steps, options.clips)
    if not (speech := study.work / "speech").exists():
        subprocess.run([sys.executable, options.corpus / "mix.py", "speech", speech], check=True)
    torch.set_num_threads(1)
    keep_freed_memory()
    dump = study.dump()
    with ProcessPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        rows = dict(zip(ROWS, pool.map(study.row, ROWS, [dump] * len(ROWS)), strict=True))
    print(f"{machine()}; {study.steps} steps", end="\n\n")
    show_tables(rows)


if __name__ == "__main__":
    main()
