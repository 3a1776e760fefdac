"""Remove the noise from a file, a folder tree or a wav.scp.

The output keeps the input's length, rate, channels, level, metadata and folder structure.
For one file, IN or OUT may be - for standard input or output. A run over many files resumes.
A file in an output's place is kept as NAME.~1~, unless it is an earlier output of the same input.
A warning names the times at which the model removed a sound that is unlike its noise.
A bad file is listed and passed over, and the exit status is then 1.
"""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.allocator import keep_freed_memory
from pulse.config.values import number
from pulse.errors import PulseError
from pulse.inference.detection import Criteria
from pulse.inference.event_files import LABEL_SUFFIXES
from pulse.inference.output_plan import plan_targets
from pulse.progress import progress_bar

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, required=True, help="exp/TAG/model.pt")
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
    parser.add_argument(
        "--label-threshold",
        type=number(0, 1),
        default=Criteria.threshold,
        metavar="C",
        help="the least confidence of an event, from 0 to 1 (default: %(default)s)",
    )
    parser.add_argument(
        "--label-gap",
        type=number(0),
        metavar="S",
        help="sounds closer than this are one event; 0.5 s for speech and birds",
    )
    parser.add_argument(
        "--keep-above-band",
        action="store_true",
        help="pass frequencies above half the model's rate, which are otherwise removed",
    )
    parser.add_argument(
        "--piece-seconds", type=number(0), metavar="S", help="affects memory, not the result"
    )
    parser.add_argument("--device", default="cpu", help="a torch device, such as cuda")
    parser.add_argument("--net", metavar="MODULE:CLASS", help="allow the import of your own net")


def run(options: Namespace) -> int:
    criteria = Criteria(options.label_threshold, options.label_gap)
    if criteria != Criteria() and not options.labels:
        raise PulseError("--label-threshold and --label-gap are for --labels; add it")
    suffix = LABEL_SUFFIXES.get(options.labels)
    targets = plan_targets(options.source, options.out, options.noise_out, suffix)
    # After the paths have been checked: these import torch.
    from pulse.inference.file_enhancer import FileEnhancer
    from pulse.inference.harm import ADVICE
    from pulse.inference.model import Model
    from pulse.inference.streaming import Streamer

    keep_freed_memory()
    streamer = Streamer(
        Model.load(options.model, options.device, options.net),
        options.mask,
        options.max_attenuation_db,
        options.keep_above_band,
        options.piece_seconds,
    )
    enhance = FileEnhancer(streamer, options.model, options.labels, criteria)
    failures, rates = [], []
    layout = "{percentage:3.0f}%|{bar}| {n:.1f}/{total} files [{elapsed}<{remaining}]"
    with progress_bar(total=len(targets), bar_format=layout) as bar:
        for done, target in enumerate(targets, 1):
            try:
                rates.append(enhance(target, lambda share: bar.update(0.999 * share)))
            except PulseError as error:
                failures.append(error)
            bar.n = done
    if finished := rates.count(None):
        logger.info("%d files were finished by an earlier run, and are left as they are", finished)
    highest_rate = max(filter(None, rates), default=0)
    if highest_rate > streamer.model.sample_rate and not options.keep_above_band:
        logger.info(
            "Sound above %g kHz, the top of the model's band, was removed; "
            "--keep-above-band passes it",
            streamer.model.sample_rate / 2000,
        )
    if enhance.flagged:
        logger.warning(
            "%d of %d files, named above, may have lost a sound that you want. %s",
            len(enhance.flagged),
            len(targets),
            ADVICE,
        )
    for failure in failures:
        logger.error("%s", failure)
    logger.info(
        "Enhanced %d of %d files to %s", len(targets) - len(failures), len(targets), options.out
    )
    return 1 if failures else 0
