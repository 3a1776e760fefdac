"""Join the ranks that torchrun or srun started."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from pulse.cpus import usable_cpus
from pulse.errors import PulseError
from pulse.launch.devices import open_gpu, require_gpus
from pulse.launch.placement import Placement
from pulse.launch.rendezvous import INTERFACE_VARIABLE, Rendezvous
from pulse.training.ranks import Ranks

# A dead rank is noticed at once; this only bounds the wait for one that hangs.
_PATIENCE = timedelta(minutes=20)


@contextmanager
def joined_ranks(ngpu: int, folder: Path, patience: timedelta = _PATIENCE) -> Iterator[Ranks]:
    """Join the process group: NCCL with GPUs, gloo without."""
    place = Placement.from_environment()
    ranks = Ranks(place.rank, place.size, _own_gpu(place) if ngpu else torch.device("cpu"))
    # By itself torch counts the machine's cores, whatever a container or Slurm has granted.
    if "OMP_NUM_THREADS" not in os.environ and torch.get_num_threads() > usable_cpus():
        torch.set_num_threads(usable_cpus())
    if place.size == 1:
        yield ranks
        return
    rendezvous = Rendezvous(folder, place, patience.total_seconds()) if place.slurm_step else None
    try:
        dist.init_process_group(
            "nccl" if ngpu else "gloo",
            store=_open_store(rendezvous, place, patience) if rendezvous else None,
            rank=place.rank,
            world_size=place.size,
            timeout=patience,
        )
        ranks.wait()  # NCCL connects only now.
    except (RuntimeError, OSError) as error:
        variables = INTERFACE_VARIABLE + (" and NCCL_SOCKET_IFNAME" if ngpu else "")
        raise PulseError(
            f"rank {place.rank} on {socket.gethostname()} cannot reach the others "
            f"({' '.join(str(error).split())[:300]}); export {variables} in path.sh, "
            "with an interface on which the nodes may connect to any port"
        ) from error
    if rendezvous and ranks.is_first:
        rendezvous.clear()
    yield ranks
    dist.destroy_process_group()


def _own_gpu(place: Placement) -> torch.device:
    # srun may show each task only its own GPU.
    if "LOCAL_RANK" not in os.environ and require_gpus(1) == 1:
        return open_gpu(0)
    require_gpus(int(os.environ.get("LOCAL_WORLD_SIZE", place.local_rank + 1)))
    return open_gpu(place.local_rank)


def _open_store(rendezvous: Rendezvous, place: Placement, patience: timedelta) -> dist.Store:
    """The first rank serves it on a free port."""
    address, interface = rendezvous.own_address()
    if interface:
        os.environ.setdefault(INTERFACE_VARIABLE, interface)
    if place.rank:
        return dist.TCPStore(*rendezvous.find_store(), place.size, timeout=patience)
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    listener = socket.create_server((address, 0), family=family, backlog=place.size)
    port = listener.getsockname()[1]
    rendezvous.announce_store(address, port)
    return dist.TCPStore(
        address,
        port,
        place.size,
        is_master=True,
        timeout=patience,
        master_listen_fd=listener.detach(),
    )
