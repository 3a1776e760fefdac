"""This process's place among those that train together, and sums over them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Item = TypeVar("Item")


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

    def gather(self, own: Sequence[Item]) -> list[Item]:
        """All the items in their order, given those of this rank's `share`."""
        if self.size == 1:
            return list(own)
        parts: list[Sequence[Item]] = [[]] * self.size
        dist.all_gather_object(parts, own)
        return [parts[n % self.size][n // self.size] for n in range(sum(map(len, parts)))]

    def copy_from_first(self, values: Tensor) -> None:
        if self.size > 1:
            dist.broadcast(values, 0)

    def wait(self) -> None:
        self.sum(torch.zeros(1)).item()
