"""Short runs of pulse_remix.yaml with few, mismatched or leaking data, and with other priors."""

from pathlib import Path

import numpy as np

from benchmarks.common import read_folder, show, write_clip
from benchmarks.runs import BENCHMARKS, SHORT, Run, Workplace

BRIEF = "--steps 600 --rounds 6 --validations 1 --prior"
#: Each row's name, data and flags.
ROWS = {
    "2000 steps: the data as they are": ("short", None, SHORT),
    "2000 steps: signal in a tenth of the noise-only clips": ("leaking", "leaking", SHORT),
    "2000 steps: 64 noisy and 64 noise-only clips": ("short-few", "few", SHORT),
    "600 steps: prior auto": ("auto", None, f"{BRIEF} auto"),
    "600 steps: prior 0.3": ("low", None, f"{BRIEF} 0.3"),
    "600 steps: prior 0.9": ("high", None, f"{BRIEF} 0.9"),
    "600 steps: prior auto, noise-only clips 20 dB louder": ("louder", "louder", f"{BRIEF} auto"),
    "600 steps: prior auto, noise-only clips 20 dB quieter": ("quiet", "quieter", f"{BRIEF} auto"),
}


def write_case(case: str, train: Path, out: Path) -> None:
    noisy, noise, clean = (
        list(read_folder(train / k).values()) for k in ("noisy", "noise", "clean")
    )
    rng = np.random.default_rng(0)
    if case == "few":
        noisy, noise = (
            [clips[n] for n in rng.permutation(len(clips))[:64]] for clips in (noisy, noise)
        )
    elif case == "leaking":
        for index in range(0, len(noise), 10):
            signal, gain = clean[rng.integers(len(clean))], 10 ** (rng.uniform(-5, 10) / 20)
            noise[index] = noise[index] + gain * signal * noise[index].std() / signal.std()
    else:
        noise = [clip * {"louder": 10, "quieter": 0.1}[case] for clip in noise]
    for kind, clips in (("noisy", noisy), ("noise", noise)):
        for index, clip in enumerate(clips):
            write_clip(out / kind / f"{index:04d}.wav", clip)


def run_of(title: str, benchmark: str, place: Workplace) -> Run:
    name, case, flags = ROWS[title]
    if case is None:
        return Run(benchmark, name, "pulse_remix", flags)
    if not (folder := place.folder / f"{benchmark}-{case}").exists():
        write_case(case, place.folder / benchmark / "train", folder)
    data = ("--noisy", folder / "noisy", "--noise", folder / "noise")
    return Run(benchmark, name, "pulse_remix", flags, data=data)


def main() -> None:
    place = Workplace(__doc__)
    rows = {title: [run_of(title, benchmark, place) for benchmark in BENCHMARKS] for title in ROWS}
    place.carry_out([run for runs in rows.values() for run in runs])

    def cell(run: Run) -> str:
        gap = f" ({place.shortfall(run):.2f} below the best)" if run.name == "short-few" else ""
        return f"{place.si_snri(run):.2f}{gap}"

    show(("SI-SNRi (dB)", *BENCHMARKS), ([title, *map(cell, runs)] for title, runs in rows.items()))


if __name__ == "__main__":
    main()
