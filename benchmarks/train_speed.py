"""Stage 3 on one core, on two, and beside a busy process; and all stages with the short setting."""

import os
import shutil
import subprocess
import sys

from benchmarks.common import machine, on_cores, run_measured, show
from benchmarks.runs import Run, Workplace

#: The short setting of docs/new-corpus.md.
SHORT = Run("speech", "quick", flags="--steps 1000 --rounds 4 --validations 1")
TIMED = Run("speech", "timed", flags="--steps 1500 --rounds 3 --validations 2")


def main() -> None:
    place = Workplace(__doc__, ["speech"])
    del os.environ["OMP_NUM_THREADS"]
    if (place.folder / "recipe/exp").exists():
        sys.exit(f"{place.folder} holds earlier runs, which would shorten these; name a new folder")
    whole = run_measured(on_cores(2, [*place.command(SHORT), "--nj", 2])).seconds

    def seconds(cores: int) -> float:
        shutil.rmtree(place.experiment(TIMED), ignore_errors=True)
        run_measured([*place.command(TIMED), "--stop-stage", 2])
        stage = [*place.command(TIMED), "--stage", 3, "--stop-stage", 3]
        return run_measured(on_cores(cores, stage)).seconds

    times = {"one core": seconds(1), "two cores": seconds(2)}
    with subprocess.Popen(on_cores(2, [sys.executable, "-c", "while True: pass"])) as busy:
        try:
            times["two cores, beside a busy process"] = seconds(2)
            # The machine's own loss when both cores are in use, as with shared hardware.
            times["one core, while that process has the other"] = seconds(1)
        finally:
            busy.kill()
    print(machine(), end="\n\n")
    rows = ((name, f"{s:.0f}", f"{s / times['one core']:.2f}") for name, s in times.items())
    show(("stage 3", "seconds", "against one core"), rows)
    print(f"Stages 0 to 5, {SHORT.flags}: {place.si_snri(SHORT):.2f} dB in {whole:.0f} s")


if __name__ == "__main__":
    main()
