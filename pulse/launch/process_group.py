"""Join the ranks that torchrun or srun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from pulse.errors import PulseError
from pulse.launch.placement import Placement
from pulse.training.ranks import Ranks

# A dead rank is noticed at once; this only bounds the wait for one that hangs.
_TIMEOUT = timedelta(minutes=20)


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
