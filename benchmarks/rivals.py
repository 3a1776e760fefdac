"""The default and its rivals on the test splits."""

from itertools import product
from typing import Any

import noisereduce
import numpy as np

from benchmarks.common import RATE, machine, show
from benchmarks.runs import BENCHMARKS, Run, Workplace
from pulse.scoring.metrics import measure
from pulse.scoring.si_snr import si_snr
from pulse.scoring.tables import mean_over_runs

#: Each row's title, YAML, flags and number of seeds.
ROWS = {
    "default": ("the default", "default", "", 1),
    "supervised": ("supervised, with clean audio", "supervised_compact", "", 1),
    "mixit": ("MixIT", "mixit_compact", "--steps 2500", 1),
    "noisy_target": ("noisy-target training", "noisy_target", "--steps 2500", 1),
}


def runs_of(name: str, benchmark: str, place: Workplace) -> list[Run]:
    _, conf, flags, seeds = ROWS[name]
    folders = [
        f"--{k}={place.folder / benchmark / 'train' / k}" for k in ("noisy", "noise", "clean")
    ]
    data = folders if name == "supervised" else []
    return [Run(benchmark, name, conf, flags, seed, data) for seed in range(seeds)]


def trained_row(name: str, place: Workplace) -> list[str]:
    runs = [runs_of(name, benchmark, place) for benchmark in BENCHMARKS]
    speech, birds = ([place.results(run) for run in seeds] for seeds in runs)
    figures = ((speech, "si_snri"), (speech, "stoi"), (birds, "si_snri"))
    return [
        ROWS[name][0],
        *(mean_over_runs(*f) for f in figures),
        str(len(speech)),
        str(speech[0]["settings"]["steps"]),
    ]


def untrained_rows(place: Workplace) -> list[list[str]]:
    """noisereduce, with the best of sixteen settings on each valid split; and the input."""
    grid = [
        {"stationary": stationary, "n_fft": n_fft, "prop_decrease": share, **smoothing}
        for stationary, n_fft, share, smoothing in product(
            (True, False), (512, 1024), (0.8, 1.0), ({}, {"freq_mask_smooth_hz": None})
        )
    ]

    def gain(clips: list[tuple[np.ndarray, np.ndarray]], options: dict[str, Any]) -> float:
        after = [si_snr(noisereduce.reduce_noise(x, RATE, **options), s) for x, s in clips]
        return float(np.mean(after) - np.mean([si_snr(x, s) for x, s in clips]))

    best, gains = {}, {}
    for name in BENCHMARKS:
        valid = place.clips(name, "valid")
        best[name] = grid[int(np.argmax([gain(valid, options) for options in grid]))]
        gains[name] = f"{gain(place.clips(name, 'test'), best[name]):.2f}"
    speech = place.clips("speech", "test")
    reduced = [(noisereduce.reduce_noise(x, RATE, **best["speech"]), s) for x, s in speech]
    after, before = (
        f"{np.mean([measure('stoi', x, s, RATE) for x, s in clips]):.3f}"
        for clips in (reduced, speech)
    )
    return [
        ["noisereduce", gains["speech"], after, gains["birds"], "-", "-"],
        ["the noisy input", "0", before, "0", "-", "-"],
    ]


def main() -> None:
    place = Workplace(__doc__)
    place.carry_out([run for row in product(ROWS, BENCHMARKS) for run in runs_of(*row, place)])
    print(machine(), end="\n\n")
    show(
        ("method", "speech SI-SNRi (dB)", "speech STOI", "birds SI-SNRi (dB)", "seeds", "steps"),
        [*(trained_row(name, place) for name in ROWS), *untrained_rows(place)],
    )


if __name__ == "__main__":
    main()
