"""How Slurm's tasks find each other: through files that are renamed into place, with no locks."""

import os
import shutil
import socket
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from ipaddress import ip_interface
from pathlib import Path
from typing import Any

import psutil

from pulse.errors import PulseError, some
from pulse.io.versioned import read_json, write_json
from pulse.launch.late_files import refresh
from pulse.launch.placement import Placement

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
