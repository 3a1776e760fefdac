"""Write results.json, RESULTS.md and report.html."""

import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pulse import __version__
from pulse.config.settings import AUTO_KEYS
from pulse.data.datadir import PAUSES_LIMITS, Utterance
from pulse.inference.faintness import harm_in_words
from pulse.io.files import write_json, write_text
from pulse.scoring.clip_scores import ClipScores
from pulse.scoring.pairs import Pair
from pulse.scoring.recognition import error_rates
from pulse.scoring.report import Sounds, report_html
from pulse.scoring.result_files import RESULT_FILES, options_in_words, read_results
from pulse.scoring.summary import (
    breakdowns,
    mean_si_snri,
    summarise,
    summarise_baselines,
    summarise_harm,
)
from pulse.scoring.tables import (
    as_text,
    labelled_baselines,
    results_markdown,
    shortfall,
    side_by_side,
)

_TRAINING_FACTS = ("selected_by", "selected_step", "ranks")
# A summary lists the facts that its method reported. Those of the first release have no list.
_UNLISTED_FACTS = ("prior", "estimated_prior")
_NO_REFERENCES = (
    "With no clean references these figures cannot show damage to the signal: "
    "listen to what was removed."
)


def write_results(
    folder: Path,
    pairs: Sequence[Pair],
    clips: Sequence[ClipScores],
    training: dict[str, Any] | None = None,
    events: dict[str, Any] | None = None,
    found_noise: Sequence[Utterance] = (),
    edge: dict[str, Any] | None = None,
    about: dict[str, Any] | None = None,
    sounds: Sounds | None = None,
) -> dict[str, Any]:
    """`training` is an experiment's summary, with its `settings`.

    `events` is from `score_events`. `found_noise` is clips of the pauses that served as noise.
    `edge` is the high-pass filter's, if the clips have `baselines`. `about` is a recipe's: the
    experiment's `name`, any `test_set`, and what stage 4 `made_from`.
    """
    training, summary = training or {}, summarise(clips)
    sounds = sounds or Sounds()
    warnings = list(training.get("warnings", []))
    if failed := sum(clip["failed"] is not None for clip in clips):
        warnings.append(
            f"{failed} clips failed: their output is silent or unreadable. No mean is given, "
            "since leaving them out could raise it."
        )
    names = (*_TRAINING_FACTS, *training.get("facts", _UNLISTED_FACTS))
    if (harm := summarise_harm(clips)) and (warning := harm.pop("warning")):
        warnings.insert(0, warning)
    if harm:
        harm["limit"] = harm_in_words(training)
    facts = {key: training[key] for key in names if key in training}
    facts |= {k: v for k, v in training.get("settings", {}).items() if k in AUTO_KEYS}
    baselines = summarise_baselines(clips, edge) if edge else None
    floors = labelled_baselines({"baselines": baselines})
    results: dict[str, Any] = {
        "name": folder.resolve().name,
        **(about or {}),
        "collapsed": training.get("collapsed"),
        "warnings": warnings,
        "notes": [_NO_REFERENCES] * ("si_snr" not in summary) + [PAUSES_LIMITS] * bool(found_noise),
        "harm": harm,
        "removed": sounds.removed,
        "summary": summary,
        "baselines": baselines,
        "shortfall": shortfall("The enhanced audio", mean_si_snri(summary), floors),
        "word_errors": error_rates(clips),
        "events": events,
        **breakdowns(clips),
        "run": {
            **{key: round(v, 3) if isinstance(v, float) else v for key, v in facts.items()},
            "pulse": __version__,
            "torch": version("torch"),
            "python": platform.python_version(),
        },
        "settings": training.get("settings"),
        "clips": list(clips),
    }
    if options := options_in_words(results):
        results["notes"].append(f"Enhanced with {options}.")
    json_file, markdown, report = (folder / name for name in RESULT_FILES)
    write_json(json_file, results)
    write_text(markdown, results_markdown(results))
    history = training.get("history", [])
    write_text(report, report_html(results, pairs, history, found_noise, sounds))
    return results


def show_sets_together(experiment: Path) -> None:
    """Add a table of all its test sets to an experiment's RESULTS.md, if it has named ones."""
    sets, home = read_results(experiment), experiment.resolve()
    if set(sets) - {home}:
        table = side_by_side(list(sets.values()))
        text = (
            results_markdown(sets[home]) if home in sets else f"# Results: {as_text(home.name)}\n"
        )
        head, mark, rest = text.partition("\n## ")
        section = f"\n## {table.title}\n\n{table.markdown()}\n\n{table.note}\n"
        write_text(experiment / "RESULTS.md", head + section + mark + rest)
