"""The tables of a result, as text for Markdown and the report."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pulse.errors import printable
from pulse.scoring.baselines import BASELINES, FLOORS, is_below
from pulse.scoring.result_files import Results, options_in_words
from pulse.scoring.summary import FIGURES

_MOST_PROBLEMS = 50
# In a table, their zeros would read as an all-clear.
_HARM_FACTS = ("suspect_clips", "probe_sounds_lost", "faintest_snr_db")
LEGEND = "Means over clips, ± the half-width of a 95% confidence interval."
_EDGE_SOURCES = {
    "valid_references": "for the best SI-SNR on the validation clips",
    "valid_spectra": "from the spectra of the noisy and noise validation clips, with no references",
    "train_references": "for the best SI-SNR on training clips, as validation shares the test set",
    "train_spectra": (
        "from the spectra of noisy and noise training clips, as validation shares the test set"
    ),
}
#: Each baseline's name and mean SI-SNRi, by its label.
LabelledBaselines = dict[str, tuple[str, float]]


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def markdown(self) -> str:
        lines = [map(as_text, self.header), ["---"] * len(self.header)]
        lines += [map(as_text, row) for row in self.rows]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def as_text(text: str) -> str:
    """Escape what Markdown would take as markup."""
    return re.sub(r"([\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(text))


def _mean(statistics: dict[str, Any], name: str) -> str:
    mean, interval, decimals = statistics["mean"], statistics["ci95"], FIGURES[name][1]
    if mean is None:
        return "-"
    return f"{mean:.{decimals}f}" + ("" if interval is None else f" ± {interval:.{decimals}f}")


def _output(figure: dict[str, Any], name: str) -> str:
    if not figure["failed"]:
        return _mean(figure["output"], name)
    others = figure["output_without_failed"]
    rest = f"; the others: {_mean(others, name)}" if others["count"] else ""
    return f"no mean: {figure['failed']} failed{rest}"


def main_table(results: dict[str, Any]) -> Table:
    rows = []
    for name, figure in results["summary"].items():
        count = figure.get("output_without_failed", figure["output"])["count"]
        left_out = "".join(f", {n} not scored ({why})" for why, n in figure["unscored"].items())
        before = _mean(figure["input"], name)
        rows.append([FIGURES[name][0], before, _output(figure, name), f"{count}{left_out}"])
    return Table("Scores", ("measure", "noisy input", "enhanced", "clips"), rows)


def _baseline_label(name: str, baseline: dict[str, Any]) -> str:
    if (edge := baseline.get("edge_hz")) is None:
        return BASELINES[name]
    return f"{BASELINES[name]} at {edge:.{1 if 0 < edge < 10 else 0}f} Hz"


def labelled_baselines(results: dict[str, Any]) -> LabelledBaselines:
    return {
        _baseline_label(name, baseline): (name, baseline["si_snri"]["mean"])
        for name, baseline in (results.get("baselines") or {}).items()
    }


def edge_note(high_pass: dict[str, Any]) -> str:
    label = _baseline_label("high_pass", high_pass)
    note = f"The edge of the {label} was chosen {_EDGE_SOURCES[high_pass['chosen_by']]}."
    return note + " No edge helped there." * (not high_pass["edge_hz"])


def shortfall(subject: str, si_snri: float | None, baselines: LabelledBaselines) -> str | None:
    """A sentence, if that figure is below the input or a filter."""
    if si_snri is None:
        return None
    above = ["the noisy input"] * is_below(si_snri, 0) + [
        f"the {label} ({mean:.2f} dB)"
        for label, (name, mean) in baselines.items()
        if name in FLOORS and is_below(si_snri, mean)
    ]
    if not above:
        return None
    listed = " and ".join(filter(None, (", ".join(above[:-1]), above[-1])))
    return f"{subject}, with an SI-SNRi of {si_snri:.2f} dB, is below {listed}."


def top_warnings(results: dict[str, Any]) -> list[str]:
    return list(filter(None, (results.get("shortfall"), *results["warnings"])))


def baseline_tables(results: dict[str, Any]) -> list[Table]:
    if not (baselines := results.get("baselines")):
        return []
    rows = [
        [_baseline_label(name, own), *(_mean(own[key], "si_snri") for key in ("si_snri", "lead"))]
        for name, own in baselines.items()
    ]
    header = ("baseline", FIGURES["si_snri"][0], "the model's lead (dB)")
    note = f"{edge_note(baselines['high_pass'])} The ideal mask is made from the references."
    return [Table("Baselines", header, rows, note)]


def harm_lines(results: dict[str, Any]) -> list[str]:
    harm = results.get("harm") or {}
    return list(filter(None, (harm.get("verdict"), harm.get("limit"))))


def removed_tables(results: dict[str, Any]) -> list[Table]:
    rows = [
        [
            sound["file"],
            f"{sound['start'] + sound['offset']:.2f} to {sound['end'] + sound['offset']:.2f}",
            *(f"{sound['low_hz']:.0f} to {sound['high_hz']:.0f}", f"{sound['loss_db']:.0f}"),
        ]
        for sound in results.get("removed") or []
    ]
    header = ("removed sound in", "time (s)", "band (Hz)", "loss (dB)")
    note = "The most prominent sounds that were removed, whether they are noise or not."
    return [Table("Removed sounds", header, rows, note)] if rows else []


def use_tables(results: dict[str, Any]) -> list[Table]:
    """How well the output serves a recogniser and a detector, where that was measured."""
    builders = {"word_errors": _word_errors, "events": _events}
    return [build(results[key]) for key, build in builders.items() if results.get(key)]


def _word_errors(rates: dict[str, Any]) -> Table:
    limit = f"--max-attenuation-db {rates['limit_db']}"
    header = ("word error rate (%)", "noisy input", "enhanced", f"with {limit}", "clips", "words")
    figures = [f"{rates[side]:.1f}" for side in ("input", "output", "limited")]
    row = [rates["model"], *figures, str(rates["clips"]), str(rates["words"])]
    return Table("Word errors", header, [row], "Case and punctuation do not count.")


def _events(scores: dict[str, Any]) -> Table:
    rows = [
        [
            title,
            *("-" if own[k] is None else f"{own[k]:.2f}" for k in ("precision", "recall", "f1")),
            *(str(own[k]) for k in ("labelled", "detected")),
        ]
        for title, own in (
            ("by overlap", scores["overlap"]),
            ("by edges", scores["edges"]),
            (f"by segment of {scores['segment']:.3g} s", scores["segments"]),
            (f"by frame of {10 * scores['segment']:.3g} ms", scores.get("frames")),
        )
        if own
    ]
    note = scores.get("scope", "On held-out stretches of the labelled recordings.")
    if scores["gap"]:
        note += f" Labels within {scores['gap']:.3g} s of each other are one event."
    note += (
        " By overlap, two events share 30% of the time that they span. "
        f"By edges, the onset is within {scores['collar']:.3g} s, and the offset within that or a "
        "fifth of the length."
    )
    threshold, best = max(scores["thresholds"].items(), key=lambda item: item[1] or 0)
    if (best or 0) > (scores["overlap"]["f1"] or 0):
        note += f" With --label-threshold {threshold}, the F1 by overlap would be {best:.2f}."
    header = ("detected events", "precision", "recall", "F1", "labelled", "detected")
    return Table("Events", header, rows, note)


def further_tables(results: dict[str, Any]) -> list[Table]:
    facts = [[key, str(value)] for key, value in results["run"].items() if key not in _HARM_FACTS]
    tables = [
        _breakdown("By input SNR", results["by_snr"]),
        _breakdown("By noise type", results["by_noise"]),
        _problems(results["clips"]),
        Table("How it was made", ("item", "value"), facts),
    ]
    return [table for table in tables if table.rows]


def _breakdown(title: str, groups: dict[str, Any]) -> Table:
    names = [n for n in FIGURES if n != "si_snr" and any(n in g for g in groups.values())]
    rows = []
    for label, group in groups.items():
        energy = group["energy_kept"]
        count = energy.get("output_without_failed", energy["output"])["count"] + energy["failed"]
        rows.append(
            [label, str(count), *(_output(group[n], n) if n in group else "-" for n in names)]
        )
    return Table(title, ("group", "clips", *(FIGURES[name][0] for name in names)), rows)


def _problems(clips: list[dict[str, Any]]) -> Table:
    rows = [[clip["id"], f"failed: {clip['failed']}"] for clip in clips if clip["failed"]]
    rows += [[c["id"], warning] for c in clips for warning in c.get("warnings", [])]
    rows += [[c["id"], f"no {name}: {why}"] for c in clips for name, why in c["unscored"].items()]
    if len(rows) > _MOST_PROBLEMS:
        rows[_MOST_PROBLEMS:] = [[f"{len(rows) - _MOST_PROBLEMS} more", "see results.json"]]
    return Table("Clips that failed, were not scored, or are doubtful", ("clip", "cause"), rows)


def side_by_side(sets: Sequence[Results]) -> Table:
    """One model's test sets, from `read_results`."""
    names = [name for name in FIGURES if any(name in results["summary"] for results in sets)]
    rows = []
    for results in sets:
        summary, warnings = results["summary"], len(top_warnings(results))
        clips = sum(not clip["is_noise"] for clip in results["clips"])
        figures = [_output(summary[name], name) if name in summary else "-" for name in names]
        remarks = [options_in_words(results), "of an earlier model" * results["is_stale"]]
        remarks.append(f"{warnings} warning{'s' * (warnings > 1)}" * bool(warnings))
        rows.append([results["test_name"], str(clips), *figures, "; ".join(filter(None, remarks))])
    header = ("test set", "clips", *(FIGURES[name][0] for name in names), "remarks")
    note = "Figures of the enhanced audio. A named set's audio and results are in `tests/NAME/`."
    return Table("Test sets", header, rows, note)


def title_of(results: Results) -> str:
    return ", test set ".join(filter(None, (results["name"], results.get("test_set"))))


def results_markdown(results: dict[str, Any]) -> str:
    parts = [f"# Results: {as_text(title_of(results))}"]
    if "summary" not in results:  # Of a table of events.
        return "\n\n".join(
            [*parts, (table := _events(results["events"])).markdown(), table.note, ""]
        )
    parts += [f"**Warning.** {as_text(warning)}" for warning in top_warnings(results)]
    parts += [main_table(results).markdown(), " ".join([LEGEND, *results["notes"]])]
    for table in baseline_tables(results):
        parts += [table.markdown(), table.note]
    parts += harm_lines(results)
    for table in [*removed_tables(results), *use_tables(results)]:
        parts += [table.markdown(), table.note]
    for table in further_tables(results):
        parts += [f"## {table.title}", table.markdown()]
    return "\n\n".join(parts) + "\n"


def gather_table(experiments: Sequence[Path]) -> Table:
    # That module builds on this one.
    from pulse.scoring.gather import gather

    return gather(experiments)[0]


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
