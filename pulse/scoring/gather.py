"""One table for several experiments. Runs that differ only in their seed make one row."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pulse.errors import PulseError
from pulse.io.digests import digest
from pulse.io.files import read_json
from pulse.scoring.summary import FIGURES, mean_si_snri
from pulse.scoring.tables import (
    LabelledBaselines,
    Table,
    as_text,
    edge_note,
    labelled_baselines,
    mean_over_runs,
    shortfall,
)

Results = dict[str, Any]
_MOST_KEYS_IN_LABEL = 3


def gather_markdown(experiments: Sequence[Path]) -> str:
    """The table, after a warning for each row that is below a floor."""
    table, warnings = gather(experiments)
    parts = [f"**Warning.** {as_text(warning)}" for warning in warnings]
    return "\n\n".join([*parts, table.markdown(), as_text(table.note)])


def gather(experiments: Sequence[Path]) -> tuple[Table, list[str]]:
    test_sets: dict[str, list[Results]] = defaultdict(list)
    # `exp/*` also names the tables that sweeps have left there.
    for folder in [path for path in experiments if not path.is_file()] or experiments:
        if not (folder / "results.json").is_file():
            raise PulseError(f"{folder}: has no results.json; run stage 5 first")
        results = read_json(folder / "results.json")
        results["settings"] = results["settings"] or {"folder": str(folder)}
        # Ids alone do not tell test sets apart, and results.json holds no digest of them.
        noisy = (clip for clip in results["clips"] if not clip["is_noise"])
        inputs = [(c["id"], c["snr"], c["input"].get("si_snr")) for c in noisy]
        key = digest([(name, *(x and round(x, 3) for x in xs)) for name, *xs in inputs])
        test_sets[key].append(results | {"clips": [clip["id"] for clip in results["clips"]]})
    every = [results for runs in test_sets.values() for results in runs]
    names = [name for name in FIGURES if any(name in results["summary"] for results in every)]
    shows_seeds, shows_sets = "si_snri" in names, len(test_sets) > 1
    rows, warnings = [], []
    notes = ["Means over runs, with their standard deviation in brackets."]
    for number, runs in enumerate(test_sets.values(), 1):
        where = f"On test set {number}: " * shows_sets
        own, baselines = [], _baselines(runs)
        for label, group in _rows(runs):
            figures = [mean_over_runs(group, name) for name in names]
            own.append([label, _count(group), *figures, *[_by_seed(group)] * shows_seeds])
            warnings += [where + warning for warning in _shortfalls(label, group, baselines)]
        for label, (_, mean) in baselines.items():
            own.append(
                [label, "-", *(f"{mean:.2f}" if n == "si_snri" else "-" for n in names), "-"]
            )
        rows += [row + [str(number)] * shows_sets for row in own]
        edges = (edge_note(r["baselines"]["high_pass"]) for r in runs if r.get("baselines"))
        notes += [where + note for note in dict.fromkeys(edges)]
        if not baselines and any("si_snri" in results["summary"] for results in runs):
            notes.append(f"{where}No run has the filters' rows; stage 5, run again, adds them.")
    header = ["experiment", "runs", *(FIGURES[name][0] for name in names)]
    header += ["SI-SNRi by seed"] * shows_seeds + ["test set"] * shows_sets
    return Table("Experiments", header, rows, " ".join(notes)), warnings


def _rows(runs: Sequence[Results]) -> list[tuple[str, list[Results]]]:
    """Where one name has several rows, their labels say which settings differ."""
    groups: dict[str, dict[str, list[Results]]] = defaultdict(lambda: defaultdict(list))
    for results in runs:
        name = re.sub(r"[-_]?seed\d+$", "", results["name"])
        groups[name][digest(results["settings"] | {"seed": None}, results["clips"])].append(results)
    rows = []
    for name, by_settings in groups.items():
        first, *others = (group[0]["settings"] for group in by_settings.values())
        keys = [
            k for k, v in first.items() if k != "seed" and any(o.get(k, v) != v for o in others)
        ]
        keys = sorted(keys, key=lambda key: key != "steps")[:_MOST_KEYS_IN_LABEL]
        for group in by_settings.values():
            values = ", ".join(f"{key} {group[0]['settings'].get(key, '-')}" for key in keys)
            rows.append((f"{name} ({values})" if keys else name, group))
    return rows


def _baselines(runs: Sequence[Results]) -> LabelledBaselines:
    """Runs with other validation sets may have other edges, and so a row each."""
    found: LabelledBaselines = {}
    for results in runs:
        found |= labelled_baselines(results)
    return dict(sorted(found.items(), key=lambda item: item[1][0] != "high_pass"))


def _shortfalls(label: str, runs: Sequence[Results], baselines: LabelledBaselines) -> list[str]:
    """The row's mean is judged. If that passes or is lacking, each run is."""
    means = [(r["name"], mean) for r in runs if (mean := mean_si_snri(r["summary"])) is not None]
    if len(means) == len(runs):
        overall = float(np.mean([mean for _, mean in means]))
        if told := shortfall(label, overall, baselines):
            return [told]
    return [told for name, mean in means if (told := shortfall(name, mean, baselines))]


def _count(runs: Sequence[Results]) -> str:
    collapsed = sum(bool(results["collapsed"]) for results in runs)
    return f"{len(runs)}" + (f" ({collapsed} collapsed)" if collapsed else "")


def _by_seed(runs: Sequence[Results]) -> str:
    figures = []
    for results in sorted(runs, key=lambda results: results["settings"].get("seed", 0)):
        if "seed" in results["settings"] and "si_snri" in results["summary"]:
            mean = mean_si_snri(results["summary"])
            figures.append(
                f"{results['settings']['seed']}: {'-' if mean is None else f'{mean:.2f}'}"
            )
    return ", ".join(figures) or "-"
