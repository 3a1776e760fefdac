"""Write one table of the events in a file, a folder tree or a wav.scp, and no audio.

OUT.csv has a row for each event: file, start, end, low_hz, high_hz, class, confidence, and
clock_time where the file's name or metadata gives one. OUT.selections.txt has the same for Raven.
A run uses every core, and resumes. A bad file is named and passed over, and the exit status is 1.
"""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.bin.enhance import add_event_options, add_model_options, load_model
from pulse.config.values import output_path
from pulse.errors import PulseError, some
from pulse.inference.events import RAVEN_SUFFIX, FileDetector
from pulse.inference.sound_tables import check_table, find_recordings, journal_of
from pulse.inference.streaming import Streamer
from pulse.resources import usable_cpus
from pulse.workers import for_each_file

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument("source", type=Path, metavar="IN")
    parser.add_argument("out", type=output_path, metavar="OUT.csv")
    add_event_options(parser)


def run(options: Namespace) -> int:
    recordings, table = find_recordings(options.source), options.out
    check_table(table, [recording.source for recording in recordings])
    model = load_model(options)
    criteria = model.criteria.changed(options.label_threshold, options.label_gap)
    with journal_of(table) as journal:
        detect = FileDetector(Streamer(model), options.model, criteria, journal)
        cores = usable_cpus() if options.device == "cpu" else 1
        outcomes = dict(zip(recordings, for_each_file(detect, recordings, cores), strict=True))
        failed = [r for r in recordings if isinstance(outcomes[r], PulseError)]
        if not (done := [r for r in recordings if not isinstance(outcomes[r], PulseError)]):
            raise PulseError(f"{table}: not written, since no recording could be read")
        count = detect.write_tables(table, done)
    if finished := sum(not outcomes[recording] for recording in done):
        logger.info("%d files were finished by an earlier run", finished)
    if failed:
        logger.error("%d files failed, and are not in the table: %s", len(failed), some(failed))
    logger.info(
        "Wrote %d events of %d files, with a confidence of %g or more, to %s and %s",
        *(count, len(done), criteria.threshold, table, table.with_suffix(RAVEN_SUFFIX)),
    )
    return 1 if failed else 0
