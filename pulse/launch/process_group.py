"""Join the ranks that torchrun or srun started: take a device, find the others, form a group."""

import os
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import timedelta
from ipaddress import ip_interface
from pathlib import Path
from typing import Any

import psutil
import torch
import torch.distributed as dist

from pulse.errors import PulseError, some
from pulse.io.files import read_json, write_json
from pulse.launch.late_files import refresh
from pulse.launch.ranks import Placement
from pulse.resources import usable_cpus
from pulse.training.ranks import Ranks

# Take a GPU, and say what to do if this torch cannot use it.

_OTHER_BUILD = "install another build, as with 'make -C tools TORCH=cu126' (docs/cluster.md)"


def require_gpus(needed: int) -> int:
    """Returns how many GPUs this process sees."""
    if not torch.backends.cuda.is_built():
        raise PulseError(f"torch {torch.__version__} is built without CUDA; {_OTHER_BUILD}")
    if (visible := torch.cuda.device_count()) < needed:
        raise PulseError(
            f"{needed} GPU(s) are needed on this machine, one a rank, but torch sees {visible}; "
            "check --ngpu (0 is the CPU), the partition, and for several nodes '--backend slurm'"
        )
    return visible


def idle_gpu_warning(devices: Path = Path("/dev")) -> str:
    """For training on the CPU; empty if there is no GPU, or the user has hidden them."""
    if count := torch.cuda.device_count():
        cure = f"set --ngpu to {count} to train there"
    elif torch.backends.cuda.is_built() or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return ""
    else:
        count = len(list(devices.glob("nvidia[0-9]*")))
        cure = f"this torch is built without CUDA, so {_OTHER_BUILD}, and set --ngpu to {count}"
    idle = f"training runs on the CPU, and leaves {count} GPU(s) of {socket.gethostname()} idle"
    return f"{idle}; {cure}" if count else ""


def open_gpu(number: int) -> torch.device:
    """Make it the current device. Counting GPUs asks only the driver, so this runs a kernel."""
    device = torch.device("cuda", number)
    try:
        torch.cuda.set_device(device)
        ones = torch.ones(1, 1, 3, 3, device=device)
        torch.nn.functional.conv2d(ones, ones).item()
    except RuntimeError as error:
        cause = str(error).strip().partition("\n")[0]
        is_taken = "out of memory" in cause or "busy" in cause
        cure = "see in nvidia-smi who else uses it" if is_taken else _OTHER_BUILD
        raise PulseError(
            f"GPU {number} cannot run torch {torch.__version__} ({cause}); {cure}"
        ) from error
    return device


# How Slurm's tasks find each other: through files that are renamed into place, with no locks.

INTERFACE_VARIABLE = "GLOO_SOCKET_IFNAME"


@dataclass(frozen=True)
class Node:
    #: Its host name.
    name: str
    #: The interface of each IPv4 address, which is written as 192.0.2.1/24. Loopback is left out.
    interfaces: dict[str, str]
    #: The address of the interface that the user named, or else that of the host name.
    preferred: str | None

    @classmethod
    def here(cls) -> "Node":
        name, states = socket.gethostname(), psutil.net_if_stats()
        interfaces = {
            str(ip_interface(f"{entry.address}/{entry.netmask or 32}")): interface
            for interface, entries in psutil.net_if_addrs().items()
            for entry in entries
            if entry.family == socket.AF_INET
            and not entry.address.startswith("127.")
            and (interface not in states or states[interface].isup)
        }
        return cls(name, interfaces, _address_of_named_interface() or _resolve(name))


def _address_of_named_interface() -> str | None:
    if not (name := os.environ.get(INTERFACE_VARIABLE, "").partition(",")[0]):
        return None
    for entry in psutil.net_if_addrs().get(name, []):
        if entry.family in (socket.AF_INET, socket.AF_INET6):
            return entry.address
    raise PulseError(
        f"{INTERFACE_VARIABLE}: {socket.gethostname()} has no address on '{name}'; "
        f"its interfaces are {', '.join(psutil.net_if_addrs())}"
    )


def _resolve(name: str) -> str | None:
    with suppress(OSError, ValueError):
        address = str(socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)[0][4][0])
        if not (ip_interface(address).is_loopback or ip_interface(address).is_link_local):
            return address
    return None


def choose_address(node: Node, nodes: list[Node]) -> tuple[str, str | None]:
    """Where the others can reach `node`; and the interface, unless gloo finds it by itself."""
    others = [other for other in nodes if other != node]
    if not others:
        return "127.0.0.1", None
    if node.preferred and all(other.preferred for other in others):
        return node.preferred, None
    # Debian resolves a host's own name to loopback. An address that several nodes have, such as
    # that of Docker's bridge, leads nowhere either.
    own = [ip_interface(a) for a in node.interfaces if all(a not in o.interfaces for o in others)]
    if not own:
        raise PulseError(
            f"{node.name}: has no address of its own that other nodes could reach; "
            f"export {INTERFACE_VARIABLE} in path.sh, with an interface that 'ip address' lists"
        )
    networks = [{ip_interface(address).network for address in o.interfaces} for o in others]
    shared = [address for address in own if all(address.network in each for each in networks)]
    chosen = min(shared or own, key=str)
    return str(chosen.ip), node.interfaces[str(chosen)]


class Rendezvous:
    def __init__(self, experiment: Path, place: Placement, patience_seconds: float) -> None:
        self._folder = experiment / f".rendezvous.{place.slurm_step}"
        self._place, self._deadline = place, time.monotonic() + patience_seconds

    def own_address(self) -> tuple[str, str | None]:
        """Wait for every rank, and return what `choose_address` does."""
        node = Node.here()
        write_json(self._folder / f"rank{self._place.rank}", asdict(node))
        cards = self._collect([f"rank{rank}" for rank in range(self._place.size)])
        return choose_address(node, [Node(**card) for card in cards])

    def announce_store(self, address: str, port: int) -> None:
        write_json(self._folder / "store", {"address": address, "port": port})

    def find_store(self) -> tuple[str, int]:
        (store,) = self._collect(["store"])
        return store["address"], store["port"]

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _collect(self, names: list[str]) -> list[dict[str, Any]]:
        pause = 0.02
        while missing := [name for name in names if not (self._folder / name).exists()]:
            if time.monotonic() > self._deadline:
                raise PulseError(
                    f"{self._folder}: {some(missing)} did not appear; every node must see this "
                    "folder, and every task of srun must run the same command"
                )
            time.sleep(pause := min(1.0, 1.2 * pause))
            refresh(self._folder)
        return [read_json(self._folder / name) for name in names]


# Join the ranks that torchrun or srun started.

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
