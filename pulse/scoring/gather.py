"""One table for several experiments. Runs that differ only in their seed make one row."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pulse.errors import PulseError
from pulse.io.digests import digest
from pulse.scoring.result_files import OWN_TEST_SET, Results, options_in_words, read_results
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

_MOST_KEYS_IN_LABEL = 3


def gather_markdown(experiments: Sequence[Path]) -> str:
    """The table, after a warning for each row that is below a floor."""
    table, warnings = gather(experiments)
    parts = [f"**Warning.** {as_text(warning)}" for warning in warnings]
    return "\n\n".join([*parts, table.markdown(), as_text(table.note)])


def gather(experiments: Sequence[Path]) -> tuple[Table, list[str]]:
    test_sets = _test_sets(experiments)
    every = [results for runs in test_sets.values() for results in runs]
    names = [name for name in FIGURES if any(name in results["summary"] for results in every)]
    shows_seeds, shows_sets = "si_snri" in names, list(test_sets) != ["1"]
    rows = []
    warnings = [
        f"{results['name']} has been trained further since test set {name} was scored."
        for name, runs in test_sets.items()
        for results in runs
        if results["is_stale"]
    ]
    notes = ["Means over runs, with their standard deviation in brackets."]
    for set_name, runs in test_sets.items():
        where = f"On test set {set_name}: " * shows_sets
        own, baselines = [], _baselines(runs)
        for label, group in _rows(runs):
            figures = [mean_over_runs(group, name) for name in names]
            own.append([label, _count(group), *figures, *[_by_seed(group)] * shows_seeds])
            warnings += [where + warning for warning in _shortfalls(label, group, baselines)]
        for label, (_, mean) in baselines.items():
            own.append(
                [label, "-", *(f"{mean:.2f}" if n == "si_snri" else "-" for n in names), "-"]
            )
        rows += [row + [set_name] * shows_sets for row in own]
        edges = (edge_note(r["baselines"]["high_pass"]) for r in runs if r.get("baselines"))
        notes += [where + note for note in dict.fromkeys(edges)]
        if not baselines and any("si_snri" in results["summary"] for results in runs):
            notes.append(f"{where}No run has the filters' rows; stage 5, run again, adds them.")
    header = ["experiment", "runs", *(FIGURES[name][0] for name in names)]
    header += ["SI-SNRi by seed"] * shows_seeds + ["test set"] * shows_sets
    return Table("Experiments", header, rows, " ".join(notes)), warnings


def _test_sets(experiments: Sequence[Path]) -> dict[str, list[Results]]:
    """By their labels. Sets that have one name and other audio are numbered."""
    found: dict[Path, Results] = {}
    # `exp/*` also names the tables that sweeps have left there.
    for folder in [path for path in experiments if not path.is_file()] or experiments:
        if not (own := read_results(folder)):
            raise PulseError(f"{folder}: has no results.json; run stage 5 first")
        found |= own
    named: dict[str, dict[str, list[Results]]] = defaultdict(lambda: defaultdict(list))
    for folder, results in found.items():
        results["settings"] = results["settings"] or {"folder": str(folder)}
        ids = [clip["id"] for clip in results["clips"]]
        named[results["test_name"]][_audio_key(results)].append(results | {"clips": ids})
    if set(named) == {OWN_TEST_SET}:
        return {str(number): runs for number, runs in enumerate(named[OWN_TEST_SET].values(), 1)}
    return {
        f"{name} ({number})" if len(sets) > 1 else name: runs
        for name, sets in named.items()
        for number, runs in enumerate(sets.values(), 1)
    }


def _audio_key(results: Results) -> str:
    """Ids alone do not tell test sets apart. Scores of the input do, in any release's results."""
    noisy = (clip for clip in results["clips"] if not clip["is_noise"])
    inputs = [(c["id"], c["snr"], c["input"].get("si_snr")) for c in noisy]
    audio = None if "si_snri" in results["summary"] else results.get("made_from", {}).get("audio")
    return digest([(name, *(x and round(x, 3) for x in xs)) for name, *xs in inputs], audio)


def _rows(runs: Sequence[Results]) -> list[tuple[str, list[Results]]]:
    """Where one name has several rows, their labels say which settings differ."""
    groups: dict[str, dict[str, list[Results]]] = defaultdict(lambda: defaultdict(list))
    for results in runs:
        name = re.sub(r"[-_]?seed\d+$", "", results["name"])
        name = f"{name} {options_in_words(results)}".rstrip()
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
