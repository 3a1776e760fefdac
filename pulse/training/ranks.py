"""This process's place among the ranks that torchrun or srun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor

from pulse.errors import PulseError
from pulse.launch.placement import Placement

# A dead rank is noticed at once; this only bounds the wait for one that hangs.
_TIMEOUT = timedelta(minutes=20)


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    size: int = 1
    device: torch.device = torch.device("cpu")  # noqa: RUF009

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def share(self, count: int) -> range:
        """This rank's part of `count` items. Parts may differ in size, or be empty."""
        return range(self.rank, count, self.size)

    def sum(self, values: Tensor) -> Tensor:
        """The sum over all ranks, in place where the tensor is already on the device."""
        if self.size == 1:
            return values
        shared = values.to(self.device)
        dist.all_reduce(shared)
        return shared.to(values.device)

    def copy_from_first(self, values: Tensor) -> None:
        if self.size > 1:
            dist.broadcast(values, 0)

    def wait(self) -> None:
        self.sum(torch.zeros(1)).item()


@contextmanager
def joined_ranks(ngpu: int, folder: Path) -> Iterator[Ranks]:
    """Join the process group: NCCL with GPUs, gloo without."""
    place = Placement.from_environment()
    device = torch.device("cpu")
    if ngpu:
        visible = torch.cuda.device_count()
        # srun may show each task only its own GPU.
        if not visible or (visible < ngpu and "LOCAL_RANK" in os.environ):
            raise PulseError(f"--ngpu is {ngpu}, but torch sees {visible} GPUs; 0 uses the CPU")
        device = torch.device("cuda", place.local_rank % visible)
        torch.cuda.set_device(device)
    if place.size == 1:
        yield Ranks(device=device)
        return
    # Slurm's tasks meet through a file, which needs neither a port nor a host name.
    store = place.slurm_step and dist.FileStore(
        str(folder / f".rendezvous.{place.slurm_step}"), place.size
    )
    dist.init_process_group(
        "nccl" if ngpu else "gloo",
        store=store or None,
        rank=place.rank,
        world_size=place.size,
        timeout=_TIMEOUT,
    )
    yield Ranks(place.rank, place.size, device)
    dist.destroy_process_group()
