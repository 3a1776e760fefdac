"""Stage 3: train from the arks, or resume. Writes EXP/model.pt.

Starts its own ranks if it needs several; under torchrun or srun it is one of them.
Exits with 75 if it was interrupted and has saved.
"""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Container
from pathlib import Path

from pulse.bin.options import (
    accept_settings,
    add_launcher_options,
    add_rank_options,
    job_command,
    site_command,
)
from pulse.config.parsing import parse_settings
from pulse.inference.faintness import harm_in_words
from pulse.launch.jobs import SiteCommand, rank_resources
from pulse.launch.late_files import await_files, refresh
from pulse.launch.ranks import rank_starter, reports_outcome, supervise
from pulse.processes import INTERRUPTED
from pulse.progress import relaying
from pulse.recipe.experiment import Experiment
from pulse.recipe.layout import fitted_to_dump

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--dump", type=Path, required=True, help="what stage 2 wrote")
    parser.add_argument("--exp", type=Path, required=True, help="the experiment's folder")
    add_rank_options(parser)
    parser.add_argument("--plan", action="store_true", help="only print 'done' or 'train'")
    parser.add_argument("--summary", action="store_true", help="only sum up finished training")
    add_launcher_options(parser)
    accept_settings(parser)


def run(options: Namespace) -> int:
    settings = parse_settings(options.settings_flags, logger.warning)
    experiment = Experiment(options.exp)
    if options.summary:
        _sum_up(experiment)
        return 0
    settings = fitted_to_dump(settings, options.dump)
    is_needed = experiment.needs_training(settings, options.dump)
    if not is_needed:
        logger.info("%s is up to date; skipped", experiment.model)
    if options.plan:
        print("train" if is_needed else "done")
    if site := site_command(options):
        _sum_up(experiment, _launch(site, options) if is_needed else ())
        return 0
    if options.plan or not is_needed:
        return 0
    if starter := rank_starter(options.num_nodes, options.ngpu):
        status = supervise([*starter, "-m", "pulse", "train", *options.arguments], options.exp)
        if status or not reports_outcome():
            return status
        refresh(experiment.folder)  # Rank 0 may have run on another node.
        return 0 if experiment.is_trained else INTERRUPTED
    from pulse.recipe.training_process import train_as_rank

    return train_as_rank(settings, options.dump, experiment, options.ngpu)


def _launch(site: SiteCommand, options: Namespace) -> set[str]:
    """Returns the warnings that were shown on the way."""
    logger.info("Training; the log is %s", log := site.logs / "train.log")
    with relaying(log) as warned:
        site.run("train", job_command(options), rank_resources(options.num_nodes, options.ngpu))
    return warned


def _sum_up(experiment: Experiment, warned: Container[str] = ()) -> None:
    await_files(experiment.folder, lambda: experiment.is_trained)
    summary = experiment.summary()
    logger.info("%s is the model of step %d", experiment.model, summary["selected_step"])
    if "suspect_clips" in summary:
        logger.info("%s", harm_in_words(summary))
    for warning in summary["warnings"]:
        if warning not in warned:
            logger.warning("%s", warning)
