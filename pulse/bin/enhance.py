"""Remove the noise from a file, a folder tree or a wav.scp.

The output keeps the input's length, rate, channels, level, metadata and folder structure.
For one file, IN or OUT may be - for standard input or output. With both, a live model writes
as the audio arrives. A run over many files uses every core, and resumes.
A file in an output's place is kept as NAME.~1~, unless it is an earlier output of the same input.
A warning names the times at which the model removed a loud sound that is unlike its noise.
Fainter losses get no warning: --removed lists the most prominent sounds that went.
A bad file is named and passed over, and the exit status is then 1.
"""

import logging
import os
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from contextlib import nullcontext
from dataclasses import replace
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from pulse.audio.folders import has_media_suffix
from pulse.config.values import number, output_path
from pulse.data.datadir import is_datadir
from pulse.errors import PulseError, some
from pulse.inference.claims import claiming
from pulse.inference.detection import LABEL_SUFFIXES, Criteria
from pulse.inference.harm import ADVICE
from pulse.inference.output_files import stated_method
from pulse.inference.outputs import Target, plan_targets
from pulse.inference.sound_tables import Journal, check_table, journal_of
from pulse.io.digests import digest
from pulse.resources import keep_freed_memory, keep_to_one_cpu, limit_torch_threads, usable_cpus
from pulse.workers import for_each_file

if TYPE_CHECKING:
    from pulse.inference.file_enhancer import Outcome
    from pulse.inference.model import Model

logger = logging.getLogger(__name__)
_MOST_OTHER_FILES_READ = 100


def add_arguments(parser: ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument("source", metavar="IN")
    parser.add_argument("out", metavar="OUT")
    parser.add_argument("--mask", choices=("soft", "binary"), help="by default, the model's own")
    parser.add_argument(
        "--max-attenuation-db",
        type=number(0),
        metavar="DB",
        help="lower nothing by more; 6 suits speech recognisers",
    )
    parser.add_argument("--noise-out", metavar="OUT", help="write what was removed too")
    parser.add_argument(
        "--labels", choices=LABEL_SUFFIXES, help="write the detected events beside each output"
    )
    add_event_options(parser)
    parser.add_argument(
        "--removed",
        type=output_path,
        metavar="TABLE.csv",
        help="list the most prominent sounds that were removed, with file, time, band and loss",
    )
    parser.add_argument(
        "--keep-above-band",
        action="store_true",
        help="pass frequencies above half the model's sample rate, which are otherwise removed",
    )
    parser.add_argument(
        "--link-channels",
        action=BooleanOptionalAction,
        help="give all channels one mask, which keeps a sound's position; by default, as the model",
    )
    parser.add_argument(
        "--piece-seconds", type=number(0), metavar="S", help="affects memory, not the result"
    )


def add_model_options(parser: ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, required=True, help="exp/TAG/model.pt")
    parser.add_argument("--device", default="cpu", help="a torch device, such as cuda")
    parser.add_argument("--net", metavar="MODULE:CLASS", help="allow the import of your own net")


def add_event_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--label-threshold",
        type=number(0, 1),
        metavar="C",
        help="the least confidence of an event; by default 0.5, or what the model learnt",
    )
    parser.add_argument(
        "--label-gap",
        type=number(0),
        metavar="S",
        help="join calls that lie closer than this; 0.5 s joins a bird's syllables into songs",
    )


def load_model(options: Namespace) -> "Model":
    # Only now that the paths have been checked, since this is slow to import.
    from pulse.inference.model import Model

    if options.model.suffix == ".onnx":
        raise PulseError(f"{options.model}: ONNX is for other programs; give exp/TAG/model.pt")
    _check_device(options.device)
    keep_freed_memory()
    model = Model.load(options.model, options.device, options.net)
    limit_torch_threads()
    return model


def run(options: Namespace) -> int:
    event_options = options.label_threshold, options.label_gap
    if Criteria().changed(*event_options) != Criteria() and not options.labels:
        raise PulseError("--label-threshold and --label-gap are for --labels; add it")
    suffix = LABEL_SUFFIXES.get(options.labels)
    targets = plan_targets(options.source, options.out, options.noise_out, suffix)
    if options.removed:
        check_table(options.removed, [target.source for target in targets])
    model = load_model(options)
    from pulse.inference.file_enhancer import FileEnhancer
    from pulse.inference.live_pipe import can_run_live, enhance_live
    from pulse.inference.streaming import Streamer

    streamer = Streamer(
        model,
        options.mask,
        options.max_attenuation_db,
        options.keep_above_band,
        options.piece_seconds,
        options.link_channels,
    )
    outcomes: list[Outcome | PulseError]
    if can_run_live(streamer, targets[0]):
        if options.removed:
            raise PulseError("--removed ranks the sounds of a whole recording; give IN as a file")
        # Threads that wait for each other would make the delay uneven.
        keep_to_one_cpu()
        outcomes = [enhance_live(streamer)]
    else:
        criteria = model.criteria.changed(*event_options)
        enhance = FileEnhancer(streamer, options.model, options.labels, criteria)
        cores = usable_cpus() if options.device == "cpu" else 1
        is_many = targets[0].resumes
        roots = [Path(out) for out in (options.out, options.noise_out) if out and is_many]
        tree = os.path.isdir(options.source) and not is_datadir(Path(options.source))
        key = digest(enhance.method, tree and os.path.realpath(options.source))
        listing = journal_of(options.removed) if options.removed else nullcontext()
        with claiming(targets, roots, key), listing as journal:
            outcomes = for_each_file(replace(enhance, journal=journal), targets, cores)
            if journal:
                _list_removed(journal, targets, _failed(targets, outcomes), options)
        if is_many:
            _warn_of_older_outputs(targets, _failed(targets, outcomes), enhance.method)
    return _sum_up(targets, outcomes, streamer.model.sample_rate, options)


def _check_device(device: str) -> None:
    # `Model.load` tells of a machine with no torch, or no GPU.
    if device == "cpu" or not find_spec("torch"):
        return
    import torch

    if device.startswith("cuda") and not torch.cuda.is_available():
        return
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise PulseError(f"--device {device}: torch has no such device here; use 'cpu'") from error


def _failed(targets: list[Target], outcomes: "list[Outcome | PulseError]") -> list[Target]:
    return [t for t, end in zip(targets, outcomes, strict=True) if isinstance(end, PulseError)]


def _list_removed(
    journal: Journal, targets: list[Target], failed: list[Target], options: Namespace
) -> None:
    from pulse.inference.file_enhancer import write_removed

    bad = set(failed)
    if done := [target.source for target in targets if target not in bad]:
        count = write_removed(journal, options.removed, done)
        logger.info(
            "%s lists the %d most prominent sounds that were removed. Fainter ones may be gone too",
            *(options.removed, count),
        )


def _warn_of_older_outputs(targets: list[Target], failed: list[Target], method: str) -> None:
    """They would pass for this run's."""
    older = [path for target in failed for path in target.audio if os.path.isfile(path)]
    own = {Path(path) for target in targets for path in target.audio}
    folders = sorted(folder for folder in {path.parent for path in own} if folder.is_dir())
    found = (path for folder in folders for path in folder.glob("*") if path not in own)
    others = (path for path in found if has_media_suffix(path.name) and path.is_file())
    older += sorted(
        path
        for path in islice(others, _MOST_OTHER_FILES_READ)
        if stated_method(path) not in (None, method)
    )
    if older:
        logger.warning("left from an earlier run, and not made again: %s", some(older))


def _sum_up(
    targets: list[Target],
    outcomes: "list[Outcome | PulseError]",
    model_rate: int,
    options: Namespace,
) -> int:
    total, failures = len(outcomes), _failed(targets, outcomes)
    done = [outcome for outcome in outcomes if not isinstance(outcome, PulseError)]
    if finished := sum(not outcome.rate for outcome in done):
        logger.info("%d files were finished by an earlier run, and are left as they are", finished)
    if any(outcome.rate > model_rate for outcome in done) and not options.keep_above_band:
        logger.info(
            "Sound above %g kHz, the top of the model's band, was removed; "
            "--keep-above-band passes it",
            model_rate / 2000,
        )
    if flagged := sum(outcome.is_flagged for outcome in done):
        logger.warning(
            "%d of %d files, named above, may have lost a sound that you want. %s",
            flagged,
            total,
            ADVICE,
        )
    if failures and total > 1:
        logger.error(
            "%d of %d files failed, as told above: %s", len(failures), total, some(failures)
        )
    logger.info("Enhanced %d of %d files to %s", total - len(failures), total, options.out)
    return 1 if failures else 0
