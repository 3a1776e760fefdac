"""Stage 0: write Kaldi data directories for your own recordings.

Each PATH is a folder of audio, a Kaldi data directory or a wav.scp. Give one of:
  --noisy                    recordings with the sound you want; their pauses serve as the noise
  --noisy and --noise        recordings with and without the sound you want
  --recordings and --labels  recordings, and the times of the sound in them or each file's tags
  --recordings and --target  a folder for each class, and the classes that you want
  --clean and --noise        sounds to be mixed with noise
Beside --noisy, --clean gives references, paired by name.
"""

from argparse import SUPPRESS, ArgumentParser, Namespace
from itertools import product
from pathlib import Path

from pulse.bin.options import accept_settings
from pulse.config.parsing import parse_settings
from pulse.config.scale import USUAL_FRAME
from pulse.config.values import number, output_path
from pulse.data.datadir import (
    GIVEN,
    KINDS,
    NO_TAG,
    PAUSES,
    SPLITS,
    TAGS,
    read_text,
    stage_events,
    write_datadir,
)
from pulse.data.events import EventOptions, FileLabels, Span
from pulse.data.preparation import gather_sets, option_name
from pulse.errors import PulseError
from pulse.io.files import set_aside, write_text
from pulse.io.kaldi_tables import write_table

_SETS = {f"{split}_{kind}": option_name(split, kind) for split, kind in product(SPLITS, KINDS)}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("out", type=output_path, help="folder for the data directories")
    for name, option in _SETS.items():
        parser.add_argument(option, dest=name, type=Path, metavar="PATH")
    parser.add_argument(
        "--noise-labels", type=Path, metavar="PATH", help="labels of the noise within --noisy"
    )
    parser.add_argument("--recordings", type=Path, metavar="FOLDER")
    parser.add_argument(
        "--labels",
        type=Path,
        help="a file or folder: Audacity, Raven, Praat, RTTM, or a table of times or of tags",
    )
    parser.add_argument(
        "--target",
        action="append",
        default=[],
        help="classes to keep, with commas between; by default, all",
    )
    parser.add_argument(
        "--margin",
        type=number(0),
        help="seconds round an event that are never noise; 0.5 for speech and birds",
    )
    parser.add_argument(
        "--unlabelled",
        choices=("skip", "noise"),
        default="skip",
        help="what a recording that no label mentions is (default: skip)",
    )
    parser.add_argument("--label-column", help="the column that holds the classes")
    parser.add_argument(
        "--columns",
        help="a table's columns, if they are not found: 'file,start,-,duration,label' in order, "
        "or 'start=Beginn,end=Ende' by title",
    )
    parser.add_argument(
        "--held-out",
        metavar="COLUMN=VALUES",
        help="the recordings to test on and not train on, as in 'fold=5'; by default, those that "
        "a table of tags calls val or test; 'none' trains on those too",
    )
    parser.add_argument(
        "--test-only",
        action="store_true",
        default=SUPPRESS,  # So that it is no keyword of pulse.train.
        help="write only a test set, for a trained model",
    )
    accept_settings(parser)


def _tag_list(tags: list[str]) -> str:
    return " ".join(tag.replace(" ", "_") for tag in tags) or NO_TAG


def run(options: Namespace) -> None:
    for name in ("labels", "target", "columns", "held_out"):
        if getattr(options, name) and not options.recordings:
            raise PulseError(f"--{name.replace('_', '-')} is for labelled --recordings; give those")
    if (options.columns or options.label_column) and options.recordings and not options.labels:
        raise PulseError("--columns and --label-column describe a table; give it as --labels")
    paths = {name: path for name in _SETS if (path := getattr(options, name))}
    labelled = options.recordings and (options.recordings, options.labels)
    settings = parse_settings(options.settings_flags)
    events = EventOptions(
        options.target,
        options.margin,
        options.unlabelled == "noise",
        options.label_column,
        options.columns,
        settings.seconds.frame_seconds or (USUAL_FRAME if settings.stft.n_fft else None),
        options.held_out,
    )
    # Beside the output, since the links outlive it.
    links = options.out.parent / ".links"
    targets: dict[str, list[Span]] = {}
    whole = FileLabels()
    sets = gather_sets(
        paths, labelled, events, links, options.noise_labels, targets, whole, "test_only" in options
    )
    for name, utterances in sets.items():
        write_datadir(options.out / name, utterances)
        tagged = {u.recording for u in utterances} & set(whole.tags)
        if tagged and (name not in paths or name == "train_noise"):
            write_table(
                options.out / name / TAGS, {key: _tag_list(whole.tags[key]) for key in tagged}
            )
        else:
            set_aside(options.out / name / TAGS)
        if name in paths and (text := read_text(paths[name])):
            write_table(
                options.out / name / "text", {u.id: text.get(u.id, "<unk>") for u in utterances}
            )
    if targets or options.target:
        stage_events(options.out, targets, ",".join(options.target))
    if options.noise_labels or (options.train_noise and (options.train_noise / PAUSES).is_file()):
        write_text(options.out / "train_noise" / PAUSES, GIVEN)
