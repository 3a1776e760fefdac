"""Runs of a recipe on the benchmarks, one to a core."""

import argparse
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import Cost, read_folder, run_measured
from pulse.io.files import read_json, write_json
from pulse.recipe.template import write_recipe

BENCHMARKS = ("speech", "birds")
#: The tasks that mix.py writes. hard.py writes the others.
_PLAIN = (*BENCHMARKS, "demand", "cries", "saw")


@dataclass(frozen=True)
class Run:
    benchmark: str
    name: str
    conf: str = "default"
    flags: str = ""
    seed: int = 0
    #: run.sh's data options, in place of the benchmark's train/noisy and train/noise.
    data: Sequence[object] = ()

    @property
    def tag(self) -> str:
        return f"{self.benchmark}-{self.name}-seed{self.seed}"


class Workplace:
    """A folder with the benchmarks and one recipe. Finished runs are not repeated."""

    def __init__(
        self, description: str | None, benchmarks: Sequence[str] = BENCHMARKS, **files: str
    ) -> None:
        """`files` are further arguments, with their help."""
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("corpus", type=Path, help="the recordings, with mix.py and hard.py")
        parser.add_argument("work", type=Path, help="folder for the clips and the experiments")
        parser.add_argument("--only", default="", help="do only runs whose tags match; no table")
        for name, text in files.items():
            parser.add_argument(name, type=Path, help=text)
        options = parser.parse_args()
        self.files: dict[str, Path] = {name: getattr(options, name) for name in files}
        self.corpus, self.folder, self._only = options.corpus, options.work.absolute(), options.only
        os.environ["OMP_NUM_THREADS"] = "1"
        for name in benchmarks:
            if not (self.folder / name).exists():
                script = self.corpus / ("mix.py" if name in _PLAIN else "hard.py")
                command = [sys.executable, script, name, self.folder / name]
                subprocess.run(command, check=True)
        if not (self.folder / "recipe").exists():
            write_recipe(self.folder / "recipe")

    def carry_out(self, *groups: Sequence[Run]) -> None:
        """A group may use the models of those before it."""
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            for runs in groups:
                list(pool.map(self._run, [run for run in runs if re.search(self._only, run.tag)]))
        if self._only:
            sys.exit()

    def experiment(self, run: Run) -> Path:
        return self.folder / "recipe/exp" / run.tag

    def results(self, run: Run) -> dict[str, Any]:
        return read_json(self.experiment(run) / "results.json")

    def si_snri(self, run: Run) -> float:
        return self.results(run)["summary"]["si_snri"]["output"]["mean"]

    def cost(self, run: Run) -> Cost:
        return Cost(**read_json(self.experiment(run) / "cost.json"))

    def clips(self, benchmark: str, split: str) -> list[tuple[np.ndarray, np.ndarray]]:
        """Pairs of a noisy clip and its reference."""
        noisy, clean = (
            read_folder(self.folder / benchmark / split / k) for k in ("noisy", "clean")
        )
        return [(noisy[name], clean[name]) for name in noisy]

    def _run(self, run: Run) -> None:
        if not (record := self.experiment(run) / "cost.json").exists():
            write_json(record, asdict(run_measured(self.command(run))))

    def command(self, run: Run) -> list[object]:
        train, test = (self.folder / run.benchmark / split for split in ("train", "test"))
        return [
            *(self.folder / "recipe/run.sh", "--tag", run.tag, "--conf", f"conf/{run.conf}.yaml"),
            *(run.data or ("--noisy", train / "noisy", "--noise", train / "noise")),
            *("--test-noisy", test / "noisy", "--test-clean", test / "clean"),
            *("--seed", run.seed, "--train-args", run.flags, "--nj", 1),
            *("--speech", str(run.benchmark in ("speech", "voicebank")).lower()),
            *("--extras", "pesq" if run.benchmark == "voicebank" else "none"),
        ]
