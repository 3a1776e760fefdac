"""The paper's method, its baselines and its ablations, by run.sh and utils/sweep.sh on one core.

Finished runs are not repeated.
"""

import argparse
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from benchmarks.common import machine, show
from pulse.io.files import read_json
from pulse.recipe.template import write_recipe

#: pulse_cpu.yaml's budget, for every row: the same net, and 256 patches a step.
SMALL = "--net paper --dropout 0.05 --patches 16 --batch-size 8 --validations 4"
STEPS = 800
#: The paper's rows, with the flags that a few trials on the valid split chose.
TUNED = {
    "pulse_cpu": "",
    "supervised": "",
    "mixit": "--learning-rate 0.01",
    "pulse_unweighted": "--prior 0.7",  # The paper's, since the estimate is a share of magnitude.
    "pulse_unbiased": "",
}
CLIP_WISE = "--batch-size 4 --micro-batch 4 --steps 3000 --validations 20"
#: The flags that undo each departure of pulse.yaml, and whether to try broadband noise too.
DEPARTURES = {
    "none": ("", True),
    "input_norm": ("--input-norm none", True),
    "init": ("--init default", True),
    "weight_scaling": ("--weight-scaling none", False),
    "prior": ("--weight-scaling none --prior 0.7", True),
    "prior_warmup": ("--prior-warmup 0", True),
    "optimizer": ("--optimizer adam --learning-rate 0.0018", False),
    "schedule": ("--schedule constant", False),
}
# The paper's net takes longer over all the valid clips than over a short run's steps.
_VALID_CLIPS = 46


@dataclass(frozen=True)
class Bench:
    corpus: Path
    work: Path

    def claims(self) -> None:
        """The paper's five rows."""
        for conf, flags in TUNED.items():
            self._sweep("demand", conf, "0 1 2", f"{SMALL} {flags}", STEPS)
        self._gather(f"demand-*-steps{STEPS}-*")

    def budgets(self) -> None:
        for factor in (1, 4, 16):
            for conf in ("pulse_cpu", "supervised"):
                self._sweep("demand", conf, "0", f"{SMALL} {TUNED[conf]}", factor * STEPS)
        self._gather("demand-pulse_cpu-*", "demand-supervised-*")

    def narrowband(self) -> None:
        self._sweep("demand", "pulse_narrowband", "0 1 2")
        self._gather("demand-pulse_narrowband-*")

    def broadband(self) -> None:
        for task in ("speech", "birds"):
            self._sweep(task, "pulse_cpu", "0")
        self._gather("speech-*", "birds-*")

    def clip_wise(self) -> None:
        self._sweep("demand", "pulse", "0", CLIP_WISE)
        self._gather("demand-pulse-*")

    def departures(self) -> None:
        """On the valid split."""
        rows = (
            [name, self._without(name, "demand"), self._without(name, "speech") if also else ""]
            for name, (_, also) in DEPARTURES.items()
        )
        show(("undone", "demand", "speech"), rows)

    def _without(self, departure: str, task: str) -> str:
        """The SI-SNRi at the last step."""
        flags = f"--steps {STEPS} --validations 1 {DEPARTURES[departure][0]}"
        tag = f"without-{departure}" + f"-{task}" * (task != "demand")
        options = ("--conf", "conf/pulse_cpu.yaml", "--tag", tag, "--stop-stage", "3")
        self._call("./run.sh", *self._data(task), *options, "--train-args", flags)
        history = read_json(self.work / "recipe/exp" / tag / "training.json")["history"]
        score = history[-1].get("valid_si_snri")
        return "silence" if score is None else f"{score:.2f}"

    def _sweep(self, task: str, conf: str, seeds: str, flags: str = "", steps: int = 0) -> None:
        options = ["--name", task, "--confs", conf, "--seeds", seeds, "--train-args", flags]
        options += ["--steps", str(steps)] if steps else []
        self._call("utils/sweep.sh", *options, "--", *self._data(task))

    def _gather(self, *patterns: str) -> None:
        found = [path for p in patterns for path in sorted((self.work / "recipe/exp").glob(p))]
        subprocess.run([sys.executable, "-m", "pulse", "gather", *found], check=True)

    def _call(self, *command: str) -> None:
        subprocess.run(command, cwd=self.work / "recipe", stdout=sys.stderr, check=True)

    def _data(self, task: str) -> list[str]:
        """Only supervised training reads the clean training clips."""
        folder, kinds = self.work / task, ("noisy", "noise", "clean")
        if not folder.exists():
            subprocess.run([sys.executable, self.corpus / "mix.py", task, folder], check=True)
        for kind in kinds if not (folder / "few").exists() else ():
            clips = sorted((folder / "valid" / kind).iterdir())
            step = max(1, len(clips) // _VALID_CLIPS)
            (folder / "few" / kind).mkdir(parents=True)
            for clip in clips[step - 1 :: step]:
                os.link(clip, folder / "few" / kind / clip.name)
        return [
            *(f"--{kind}={folder / 'train' / kind}" for kind in kinds),
            *(f"--valid-{kind}={folder / 'few' / kind}" for kind in kinds),
            *(f"--test-{kind}={folder / 'test' / kind}" for kind in ("noisy", "clean")),
            "--nj=1",
        ]


def main() -> None:
    parts = [name for name in vars(Bench) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="the recordings, with their mix.py")
    parser.add_argument("work", type=Path, help="folder for the clips and the experiments")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    bench = Bench(options.corpus, options.work.absolute())
    if not (bench.work / "recipe").exists():
        write_recipe(bench.work / "recipe")
    print(machine(), end="\n\n", flush=True)
    for part in options.parts:
        getattr(bench, part)()


if __name__ == "__main__":
    main()
