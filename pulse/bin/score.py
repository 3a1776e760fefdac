"""Score enhanced audio or detected events, and write RESULTS.md, results.json and report.html.

  pulse score --noisy PATH --enhanced PATH [--clean PATH] --out FOLDER
  pulse score --events TABLE.csv --recordings FOLDER --labels PATH [--target CLASS] [--out FOLDER]
  pulse score --clips FOLDER --exp FOLDER                  (stage 5 of a recipe)

A PATH is a folder, a data directory, an scp table or one file. Clips pair by name.
In the first form, the exit status is 1 if an output is silent or unreadable.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from pulse.audio.sources import STANDARD_STREAM
from pulse.bin.options import add_array_options, run_array
from pulse.config.values import boolean, number
from pulse.errors import PulseError
from pulse.recipe.experiment import Experiment
from pulse.recipe.score_stage import ScoreSet
from pulse.scoring.metrics import choose_metrics

if TYPE_CHECKING:
    from pulse.scoring.pairs import Pair

_PATHS = {
    "--noisy": "the input",
    "--enhanced": "the output",
    "--clean": "references; a data directory's spk1.scp serves too",
    "--noise": "noise alone, to measure its suppression",
    "--enhanced-noise": "that noise, enhanced",
    "--out": "folder for the results; without it, they are only printed",
    "--events": "a table from pulse detect",
    "--recordings": "the folder that it was made from",
    "--labels": "your own times of events, in any form that run.sh takes",
    "--clips": "what stage 1 wrote",
    "--exp": "what stages 3 and 4 wrote",
}


def add_arguments(parser: ArgumentParser) -> None:
    for option, text in _PATHS.items():
        parser.add_argument(option, type=Path, metavar="PATH", help=text)
    parser.add_argument(
        "--speech",
        type=boolean,
        nargs="?",
        const=True,
        default=False,
        metavar="true|false",
        help="the signal is speech: add STOI and the extras",
    )
    parser.add_argument(
        "--extras",
        default="installed",
        help="pesq, dnsmos, both with a comma, none, or installed (the default)",
    )
    parser.add_argument(
        "--asr",
        metavar="MODEL",
        help="a Hugging Face recogniser: adds word error rates, for input with a Kaldi 'text'",
    )
    group = parser.add_argument_group("for --events")
    group.add_argument("--target", action="append", default=[], help="the classes that count")
    group.add_argument("--label-column", help="the column that holds the classes")
    group.add_argument("--columns", help="the labels' columns, as for run.sh")
    group.add_argument(
        "--label-gap",
        type=number(0),
        default=0.0,
        metavar="S",
        help="join labels that lie closer than this, if pulse detect joined calls",
    )
    group.add_argument(
        "--unlabelled",
        choices=("skip", "noise"),
        default="skip",
        help="what a recording that no label mentions is (default: skip)",
    )
    add_array_options(parser)


def run(options: Namespace) -> int:
    if options.events or options.recordings or options.labels:
        return _score_events(options)
    metrics = choose_metrics(options.speech, options.extras)
    if options.clips and options.exp:
        # A failed clip is in the results, which run.sh must go on to show.
        run_array(ScoreSet(options.clips, Experiment(options.exp), metrics, options.asr), options)
        return 0
    # SciPy is slow to import, and planning stage 5 needs none.
    from pulse.scoring.recognition import error_rates
    from pulse.scoring.summary import summarise
    from pulse.scoring.tables import main_table, use_tables
    from pulse.scoring.user_files import score_pairs

    out = None if str(options.out) == STANDARD_STREAM else options.out
    clips = score_pairs(_pairs(options), metrics, out, options.asr)
    print(main_table({"summary": summarise(clips)}).markdown())
    for table in use_tables({"word_errors": error_rates(clips)}):
        print(f"\n{table.markdown()}")
    return 1 if any(clip["failed"] for clip in clips) else 0


def _score_events(options: Namespace) -> int:
    from pulse.data.events import EventOptions
    from pulse.scoring.event_table import judge_table, score_table
    from pulse.scoring.tables import use_tables

    if not (options.events and options.recordings and options.labels):
        raise PulseError("--events, --recordings and --labels go together; give all three")
    reading = EventOptions(
        options.target, None, options.unlabelled == "noise", options.label_column, options.columns
    )
    judged = judge_table(options.events, options.recordings, options.labels, reading)
    out = None if str(options.out) == STANDARD_STREAM else options.out
    (table,) = use_tables(score_table(options.events.name, judged, options.label_gap, out))
    print(f"{table.markdown()}\n\n{table.note}")
    return 0


def _pairs(options: Namespace) -> list["Pair"]:
    from pulse.scoring.pairs import find_pairs

    if not (options.noisy and options.enhanced):
        raise PulseError(
            "give --noisy and --enhanced, or --clips and --exp; see 'pulse score --help'"
        )
    if bool(options.noise) != bool(options.enhanced_noise):
        raise PulseError("--noise and --enhanced-noise go together; give both")
    pairs = find_pairs(options.noisy, options.enhanced, options.clean, is_noise=False)
    if options.noise:
        pairs += find_pairs(options.noise, options.enhanced_noise, None, is_noise=True)
    return pairs
