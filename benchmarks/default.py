"""The default and its variants on every task, and how well the check for harm sees a loss."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import RATE, machine, show
from benchmarks.runs import Run, Workplace
from pulse import Enhancer
from pulse.scoring.si_snr import si_snr
from pulse.scoring.tables import mean_over_runs

TASKS = ("speech", "birds", "demand", "voicebank", "sparse", "gaps", "cries", "saw")
_HARM_DB = -3
_BRIEF = "--steps 1000 --validations 1 --strided true"
#: Models that erase what they were not trained on, and the task on which each does so.
ERASERS = (
    (Run("birds", "remix", "pulse_remix", _BRIEF), "speech"),
    (Run("new-voice", "remix", "pulse_remix", _BRIEF), "new-voice"),
)


class Outcome(NamedTuple):
    gain: float
    is_flagged: bool


def tagged_dogs(place: Workplace) -> tuple[object, ...]:
    """The task's two training folders as one, with a table of tags."""
    folder, rows = place.folder / "dog-tagged", ["filename,category"]
    folder.mkdir(exist_ok=True)
    for kind, tag in (("noisy", "dog"), ("noise", "other")):
        for clip in sorted((place.folder / "dog/train" / kind).iterdir()):
            rows.append(f"{clip.name},{tag}")
            if not (folder / clip.name).exists():
                os.link(clip, folder / clip.name)
    if not (table := place.folder / "dog-tags.csv").exists():
        table.write_text("\n".join(rows) + "\n")
    return "--recordings", folder, "--labels", table, "--target", "dog"


def titled_runs(place: Workplace) -> dict[str, Run]:
    def train(task: str, kind: str) -> tuple[str, Path]:
        return f"--{kind}", place.folder / task / "train" / kind

    runs = {task: Run(task, "default") for task in TASKS}
    start = "--init-model", place.experiment(runs["speech"]) / "model.pt"
    adapting = (*train("demand", "noisy"), *train("demand", "noise"), *start)
    return runs | {
        "speech, from one folder": Run("speech", "alone", data=train("speech", "noisy")),
        "dog, from tags": Run("dog", "tags", "extraction", data=tagged_dogs(place)),
        "voicebank, live": Run("voicebank", "live", "pulse_live"),
        "voicebank, large": Run("voicebank", "large", "large"),
        "demand, large": Run("demand", "large", "large"),
        "demand, adapted": Run("demand", "adapted", flags="--steps 600", data=adapting),
    }


def outcomes(run: Run, task: str, place: Workplace) -> list[Outcome]:
    enhancer = Enhancer(place.experiment(run) / "model.pt")
    return [
        Outcome(si_snr(enhancer(x, RATE), s) - si_snr(x, s), bool(enhancer.suspects(x, RATE)))
        for x, s in place.clips(task, "test")
    ]


def task_row(title: str, run: Run, place: Workplace) -> list[str]:
    result, cost = place.results(run), place.cost(run)
    warnings = {warning.split(":")[0] for warning in result["warnings"]}
    return [
        title,
        mean_over_runs([result], "si_snri"),
        *(f"{row['si_snri']['mean']:.2f}" for row in result["baselines"].values()),
        f"{result['harm']['flagged'] / result['harm']['checked']:.1%}",
        "; ".join(sorted(warnings)) or "none",
        f"{cost.seconds / 60:.0f}",
        f"{cost.megabytes:.0f}",
    ]


def unfamiliar_rows(place: Workplace) -> Iterator[list[str]]:
    speech = Run("speech", "default")
    birds = replace(speech, benchmark="birds")
    for run, task in ((birds, "speech"), (speech, "birds"), (speech, "demand"), *ERASERS):
        files = outcomes(run, task, place)
        harmed = [file.is_flagged for file in files if file.gain <= _HARM_DB]
        yield [
            f"`{run.conf}`, {run.benchmark}",
            task,
            f"{np.mean([file.gain for file in files]):.2f}",
            f"{len(harmed)} of {len(files)}",
            f"{sum(harmed)} ({np.mean(harmed):.0%})" if harmed else "-",
        ]


def clean_rows(place: Workplace) -> Iterator[list[str]]:
    for task in ("speech", "birds"):
        enhancer = Enhancer(place.experiment(Run(task, "default")) / "model.pt")
        untouched = [si_snr(enhancer(s, RATE), s) for _, s in place.clips(task, "test")]
        yield [task, f"{np.mean(untouched):.1f}"]


def main() -> None:
    place = Workplace(__doc__, (*TASKS, "dog", "new-voice"))
    runs = titled_runs(place)
    *first, adapted = runs.values()
    place.carry_out([*first, *(run for run, _ in ERASERS)], [adapted])
    print(machine(), end="\n\n")
    baselines = "high-pass", "Wiener", "ideal mask"
    show(
        ("task", "SI-SNRi (dB)", *baselines, "flagged", "warnings", "minutes", "MB"),
        (task_row(title, run, place) for title, run in runs.items()),
    )
    show(
        ("model", "used on", "SI-SNRi (dB)", "files that lose 3 dB", "of those, flagged"),
        unfamiliar_rows(place),
    )
    show(("clean input", "SI-SNR of the output (dB)"), clean_rows(place))


if __name__ == "__main__":
    main()
