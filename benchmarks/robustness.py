"""Short runs of the default with few, mismatched or leaking data, and with other priors."""

from pathlib import Path

import numpy as np

from benchmarks.common import read_folder, show, write_clip
from benchmarks.runs import BENCHMARKS, SHORT, Run, Workplace

CASES = {
    "louder": "noise-only clips 20 dB louder",
    "quieter": "noise-only clips 20 dB quieter",
    "leaking": "signal in a tenth of the noise-only clips",
    "few": "64 noisy and 64 noise-only clips",
}
PRIORS = ("0.3", "auto", "0.9")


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


def case_run(case: str, benchmark: str, place: Workplace) -> Run:
    if not (folder := place.folder / f"{benchmark}-{case}").exists():
        write_case(case, place.folder / benchmark / "train", folder)
    data = ("--noisy", folder / "noisy", "--noise", folder / "noise")
    return Run(benchmark, case, flags=SHORT, data=data)


def main() -> None:
    place = Workplace(__doc__)
    cases = {"the data as they are": [Run(b, "short", flags=SHORT) for b in BENCHMARKS]}
    cases |= {CASES[case]: [case_run(case, b, place) for b in BENCHMARKS] for case in CASES}
    priors = {
        prior: [
            Run(
                b,
                f"prior{prior}",
                flags=f"--steps 600 --rounds 6 --validations 1 --prior {prior}",
                scored_on="valid",
            )
            for b in BENCHMARKS
        ]
        for prior in PRIORS
    }
    place.carry_out([run for runs in (cases | priors).values() for run in runs])
    show(
        ("test SI-SNRi (and dB below the run's best)", *BENCHMARKS),
        (
            [title, *(f"{place.si_snri(run):.2f} ({place.shortfall(run):.2f})" for run in runs)]
            for title, runs in cases.items()
        ),
    )
    show(
        ("prior: valid SI-SNRi (and the prior used)", *BENCHMARKS),
        (
            [prior, *(f"{place.si_snri(r):.2f} ({place.results(r)['run']['prior']})" for r in runs)]
            for prior, runs in priors.items()
        ),
    )


if __name__ == "__main__":
    main()
