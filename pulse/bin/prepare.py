"""Stage 0: write Kaldi data directories for your own recordings.

Each PATH is a folder of audio, a Kaldi data directory or a wav.scp. Give one of:
  --noisy                    recordings with the sound you want; their pauses serve as the noise
  --noisy and --noise        recordings with and without the sound you want
  --recordings and --labels  long recordings, and the times of the sound in them
  --clean and --noise        sounds to be mixed with noise
Beside --noisy, --clean gives references, paired by name.
"""

from argparse import ArgumentParser, Namespace
from itertools import product
from pathlib import Path

from pulse.bin.options import accept_settings
from pulse.config.parsing import parse_settings
from pulse.config.scale import USUAL_FRAME
from pulse.config.values import number, output_path
from pulse.data.datadir import GIVEN, KINDS, PAUSES, SPLITS, read_text, stage_events, write_datadir
from pulse.data.events import EventOptions, Span
from pulse.data.preparation import gather_sets, option_name
from pulse.errors import PulseError
from pulse.io.files import write_text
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
        help="a file or folder of labels: Audacity, Raven, Praat, RTTM, or any table of times",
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
    accept_settings(parser)


def run(options: Namespace) -> None:
    if bool(options.recordings) != bool(options.labels):
        raise PulseError("--recordings and --labels go together; give both")
    if options.target and not options.labels:
        raise PulseError("--target picks classes from labels; give --recordings and --labels")
    if options.columns and not options.labels:
        raise PulseError("--columns describes labels; give --recordings and --labels")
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
    )
    # Beside the output, since the links outlive it.
    links = options.out.parent / ".links"
    targets: dict[str, list[Span]] = {}
    sets = gather_sets(paths, labelled, events, links, options.noise_labels, targets)
    for name, utterances in sets.items():
        write_datadir(options.out / name, utterances)
        if name in paths and (text := read_text(paths[name])):
            write_table(
                options.out / name / "text", {u.id: text.get(u.id, "<unk>") for u in utterances}
            )
    if targets:
        stage_events(options.out, targets)
    if options.noise_labels or (options.train_noise and (options.train_noise / PAUSES).is_file()):
        write_text(options.out / "train_noise" / PAUSES, GIVEN)
