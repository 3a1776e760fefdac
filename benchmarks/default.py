"""The default on awkward data, and how well the check for harm sees what a model erases."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.common import RATE, machine, show, write_clip
from benchmarks.common import read_folder as read
from benchmarks.runs import BENCHMARKS, Run, Workplace
from pulse import Enhancer
from pulse.scoring.si_snr import si_snr
from pulse.scoring.tables import mean_over_runs

TASKS = (*BENCHMARKS, "voicebank", "new-voice", "sparse", "talk", "gaps")
_FEW_CLIPS = 64
_HARM_DB = -3
_BRIEF = "--steps 1000 --validations 1"
#: Models that erase what they were not trained on, and the task on which each does so.
ERASERS = (
    (Run("birds", "remix", "pulse_remix", _BRIEF), "speech"),
    (Run("new-voice", "remix", "pulse_remix", _BRIEF), "new-voice"),
    (Run("new-voice", "remix-full", "pulse_remix"), "new-voice"),
)


class Outcome(NamedTuple):
    gain: float
    is_flagged: bool


def default_runs(task: str) -> list[Run]:
    return [Run(task, "default", seed=seed) for seed in range(2 if task in BENCHMARKS else 1)]


def few_run(task: str, place: Workplace) -> Run:
    folder, rng = place.folder / f"{task}-few", np.random.default_rng(0)
    for kind in ("noisy", "noise") if not folder.exists() else ():
        clips = read(place.folder / task / "train" / kind)
        for name in rng.choice(list(clips), _FEW_CLIPS, replace=False):
            write_clip(folder / kind / name, clips[name])
    data = ("--noisy", folder / "noisy", "--noise", folder / "noise")
    return Run(task, "few", flags="--keep-snapshots true", data=data)


def outcomes(run: Run, task: str, place: Workplace) -> list[Outcome]:
    enhancer = Enhancer(place.experiment(run) / "model.pt")
    return [
        Outcome(si_snr(enhancer(x, RATE), s) - si_snr(x, s), bool(enhancer.suspects(x, RATE)))
        for x, s in place.clips(task, "test")
    ]


def task_row(title: str, runs: list[Run], place: Workplace) -> list[str]:
    results = [place.results(run) for run in runs]
    flagged = max(result["harm"]["flagged"] / result["harm"]["checked"] for result in results)
    warnings = {warning.split(":")[0] for result in results for warning in result["warnings"]}
    return [
        title,
        mean_over_runs(results, "si_snri"),
        f"{flagged:.1%}",
        "; ".join(sorted(warnings)) or "none",
        str(sum(result["summary"]["si_snri"]["failed"] for result in results)),
        f"{max(place.cost(run).megabytes for run in runs):.0f}",
    ]


def unfamiliar_rows(place: Workplace) -> Iterator[list[str]]:
    for run, task in (
        (default_runs("birds")[0], "speech"),
        (default_runs("speech")[0], "birds"),
        (default_runs("new-voice")[0], "new-voice"),
        *ERASERS,
    ):
        files = outcomes(run, task, place)
        harmed = [file.is_flagged for file in files if file.gain <= _HARM_DB]
        yield [
            f"`{run.conf}`, {run.benchmark}, {place.results(run)['settings']['steps']} steps",
            task,
            f"{np.mean([file.gain for file in files]):.2f}",
            f"{len(harmed)} of {len(files)}",
            f"{sum(harmed)} ({np.mean(harmed):.0%})" if harmed else "-",
        ]


def other_facts(place: Workplace) -> Iterator[list[str]]:
    for task in BENCHMARKS:
        enhancer = Enhancer(place.experiment(default_runs(task)[0]) / "model.pt")
        untouched = [si_snr(enhancer(s, RATE), s) for _, s in place.clips(task, "test")]
        yield [f"SI-SNR of clean {task} as input, mean (dB)", f"{np.mean(untouched):.1f}"]
        shortfall = place.shortfall(few_run(task, place))
        yield [f"{_FEW_CLIPS} clips of {task}: below the best checkpoint (dB)", f"{shortfall:.2f}"]
    results = [place.results(run) for run in default_runs("voicebank")]
    for name in ("si_snr", "pesq", "stoi"):
        yield [f"voicebank: {name}", mean_over_runs(results, name)]


def main() -> None:
    place = Workplace(__doc__, TASKS)
    rows = {task: default_runs(task) for task in TASKS}
    rows |= {f"{_FEW_CLIPS} clips of {task}": [few_run(task, place)] for task in BENCHMARKS}
    rows["voicebank, the live model"] = [Run("voicebank", "live", "pulse_live")]
    erasers = [run for run, _ in ERASERS]
    place.carry_out([*(run for runs in rows.values() for run in runs), *erasers])
    print(machine(), end="\n\n")
    show(
        ("task", "SI-SNRi (dB)", "flagged", "warnings", "silent", "MB"),
        (task_row(title, runs, place) for title, runs in rows.items()),
    )
    show(
        ("model", "used on", "SI-SNRi (dB)", "files that lose 3 dB", "of those, flagged"),
        unfamiliar_rows(place),
    )
    show(("the default", "value"), other_facts(place))


if __name__ == "__main__":
    main()
