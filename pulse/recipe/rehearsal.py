"""One rank's part in `pulse check`: join the others, and train the paper's net for a step."""

import fcntl
import socket
from collections.abc import Sequence
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from pulse.config.settings import TrainSettings
from pulse.errors import PulseError
from pulse.io.files import write_json
from pulse.launch.process_group import joined_ranks
from pulse.launch.ranks import Placement
from pulse.losses import pu_risk_terms
from pulse.nets import PaperNet
from pulse.recipe.site_check import HELD_LOCK, RankReport, report_path
from pulse.training.gradients import accumulate_gradients, fitting_examples
from pulse.training.optimizers import Optimizer
from pulse.training.phase import Example, Objective, Phase
from pulse.training.ranks import Ranks

_PATIENCE = timedelta(seconds=45)
# Examples a rank, frames and bins. A GPU gets a sixteenth of the paper's 128 pairs of clips.
_SIZES = {"cuda": (8, 197, 513), "cpu": (1, 24, 65)}


class RandomPhase(Phase):
    """The paper's net and risk, on random magnitudes."""

    term_count = 2

    def __init__(self, batch_size: int, frames: int, bins: int) -> None:
        super().__init__(PaperNet(), TrainSettings(batch_size=batch_size, steps=1), batch_size)
        self._shape = (2, frames, bins)

    def example(self, number: int) -> Example:
        return (np.random.default_rng(number).random(self._shape, np.float32),)

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        scores = self.net(batch[0].flatten(0, 1)).view_as(batch[0])
        return pu_risk_terms(scores[:, 0], scores[:, 1], 0.7)

    def objective(self, terms: Sequence[float], step: int) -> Objective:
        return Objective((1.0, 1.0), {"loss": sum(terms)})

    @property
    def frames_per_example(self) -> int:
        return 2 * self._shape[1]


def rehearse(folder: Path, ngpu: int) -> None:
    """Leaves a `RankReport` in the folder."""
    host, path = socket.gethostname(), report_path(folder, Placement.from_environment().rank)
    if not (folder / HELD_LOCK).exists():
        raise PulseError(f"{folder}: {host} does not see it; put the recipe where all nodes do")
    try:
        with joined_ranks(ngpu, folder, _PATIENCE) as ranks:
            report = RankReport(host, device=_train_a_step(ranks), locks=_try_lock(folder))
    except PulseError as error:
        write_json(path, asdict(RankReport(host, str(error))))
        raise
    write_json(path, asdict(report))


def _train_a_step(ranks: Ranks) -> str:
    """Returns a description of the device."""
    device = ranks.device
    examples, frames, bins = _SIZES[device.type]
    torch.manual_seed(0)
    phase = RandomPhase(examples * ranks.size, frames, bins).to(device)
    accumulate_gradients(phase, 0, ranks, 0)
    Optimizer(phase.net, phase.plan, phase.steps).step(0)
    weights = parameters_to_vector(phase.net.parameters()).detach()
    of_first = weights.clone()
    ranks.copy_from_first(of_first)
    if not torch.allclose(weights, of_first, atol=1e-5):
        raise PulseError(
            "after a step its weights are not finite, or not those of rank 0; "
            "give every node the same torch, and have the device tested"
        )
    if device.type == "cpu":
        return f"CPU, {torch.get_num_threads()} thread(s)"
    at_once = min(examples, phase.most_at_once or fitting_examples(phase, device))
    peak = torch.cuda.max_memory_allocated(device) / 2**30
    return f"{torch.cuda.get_device_name(device)}, {at_once} examples at once in {peak:.1f} GiB"


def _try_lock(folder: Path) -> str:
    with (folder / HELD_LOCK).open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return "shared"
        except OSError:
            return "absent"
    return "local"
