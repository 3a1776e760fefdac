"""One table for several experiments. Runs that differ only in their seed make one row."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pulse.errors import PulseError
from pulse.io.digests import digest
from pulse.io.versioned import read_json
from pulse.scoring.summary import FIGURES
from pulse.scoring.tables import Table


def gather_table(experiments: Sequence[Path]) -> Table:
    groups = defaultdict(list)
    for folder in experiments:
        if not (folder / "results.json").is_file():
            raise PulseError(f"{folder}: has no results.json; run stage 5 first")
        results = read_json(folder / "results.json")
        inputs = [(clip["id"], clip["snr"]) for clip in results["clips"]]
        settings = (results["settings"] or {"folder": folder}) | {"seed": None}
        groups[re.sub(r"[-_]?seed\d+$", "", results["name"]), digest(settings, inputs)].append(
            results
        )
    every = [results for runs in groups.values() for results in runs]
    names = [name for name in FIGURES if any(name in results["summary"] for results in every)]
    rows = [
        [label, _count(runs), *(mean_over_runs(runs, name) for name in names)]
        for (label, _), runs in groups.items()
    ]
    return Table("Experiments", ("experiment", "runs", *(FIGURES[n][0] for n in names)), rows)


def _count(runs: list[dict[str, Any]]) -> str:
    collapsed = sum(bool(results["collapsed"]) for results in runs)
    return f"{len(runs)}" + (f" ({collapsed} collapsed)" if collapsed else "")


def mean_over_runs(runs: Sequence[dict[str, Any]], name: str) -> str:
    """The mean of the runs' means, with their standard deviation in brackets."""
    figures = [results["summary"].get(name) for results in runs]
    if failed := sum(figure["failed"] for figure in figures if figure):
        return f"no mean: {failed} clips failed"
    means, decimals = [figure and figure["output"]["mean"] for figure in figures], FIGURES[name][1]
    if None in means:
        return "-"
    spread = f" ({np.std(means, ddof=1):.{decimals}f})" if len(means) > 1 else ""
    return f"{np.mean(means):.{decimals}f}{spread}"
