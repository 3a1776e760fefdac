"""The life of one training process: join the others, train, and end or be requeued."""

import logging
import signal
import time
from contextlib import nullcontext
from pathlib import Path

from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.launch.interrupts import Action, Interrupts
from pulse.launch.process_group import idle_gpu_warning, joined_ranks
from pulse.launch.ranks import is_supervised
from pulse.launch.slurm_queue import requeue_own_job
from pulse.processes import INTERRUPTED, die_with_parent
from pulse.recipe.experiment import Experiment
from pulse.recipe.fit import Fit
from pulse.resources import keep_freed_memory

logger = logging.getLogger(__name__)
_REQUEUE_WAIT_SECONDS = 120


def train_as_rank(settings: Settings, dump: Path, experiment: Experiment, ngpu: int) -> int:
    """Returns the exit status."""
    keep_freed_memory()
    if is_supervised():
        die_with_parent()
    experiment.folder.mkdir(parents=True, exist_ok=True)
    with joined_ranks(ngpu, experiment.folder) as ranks:
        if not ranks.is_first:
            logging.getLogger("pulse").setLevel(logging.ERROR)
        data = TrainingData.open(dump, settings.uses_references)
        fit = Fit(settings, data, experiment, ranks)
        with experiment.training_lock() if ranks.is_first else nullcontext():
            if ranks.is_first:
                experiment.begin_training(settings, dump)
                logger.info("Training on %d %s rank(s)", ranks.size, ranks.device.type)
                if not ngpu and (warning := idle_gpu_warning()):
                    logger.warning("%s", warning)
            ranks.wait()
            interrupts = Interrupts(experiment.folder, settings.run, ranks)
            is_finished = fit.run(interrupts.poll)
    if interrupts.action == Action.REQUEUE and ranks.is_first:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if requeue_own_job():
            # Slurm now ends the job. Ending first could have it counted as failed.
            time.sleep(_REQUEUE_WAIT_SECONDS)
    # To torchrun and srun any other status is a crash, so the supervisor reports this.
    return 0 if is_finished or is_supervised() else INTERRUPTED
