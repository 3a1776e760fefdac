"""Optimisers and the schedule of their learning rates."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from pulse.config.settings import TrainSettings
from pulse.nets import MaskNet

_WARMUP_STEPS = 20
_DECAY_SHARE = 0.6
_ADAM_RATE_BESIDE_MUON = 0.3
_GRADIENT_LIMIT = 20.0
# An idle unit's velocity would decay into denormal numbers and stay there. Intel's processors
# multiply those so slowly that the update would take most of a step. A higher limit would change
# the weights that released settings give.
_LEAST_VELOCITY = 1e-30


class Muon(torch.optim.Optimizer):
    """Momentum, orthogonalised by Newton-Schulz steps (Jordan et al. 2024).

    torch's own takes no convolution kernels, and works in bfloat16, which most CPUs lack.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr, "momentum": 0.9, "weight_decay": 0.05})

    def step(self, closure: Any = None) -> Any:
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"]:
                    if weight.grad is None:
                        continue
                    velocity = self.state[weight].setdefault("velocity", torch.zeros_like(weight))
                    velocity.lerp_(weight.grad, 1 - group["momentum"])
                    velocity.copy_(velocity.hardshrink(_LEAST_VELOCITY))
                    update = _orthogonal(weight.grad.lerp(velocity, group["momentum"]).flatten(1))
                    weight.mul_(1 - group["lr"] * group["weight_decay"])
                    weight.sub_(update.reshape(weight.shape), alpha=group["lr"])


def _orthogonal(matrix: Tensor) -> Tensor:
    rows, columns = matrix.shape
    if rows > columns:
        return _orthogonal(matrix.T).T * (rows / columns) ** 0.5
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=3.4445)
    return matrix


class Optimizer:
    """The optimisers of one net. The learning rate is a function of the step alone."""

    def __init__(self, net: MaskNet, plan: TrainSettings, steps: int) -> None:
        self._net, self._plan, self._steps = net, plan, steps
        hidden: list[Tensor] = []
        others: list[Tensor] = []
        last = set(net.last_layer().parameters()) if plan.optimizer == "muon" else set()
        for weight in net.parameters():
            is_hidden = weight.ndim > 1 and len(weight) > 3 and weight not in last
            (hidden if is_hidden and plan.optimizer == "muon" else others).append(weight)
        self._parts: list[tuple[torch.optim.Optimizer, float]]
        if hidden:
            adam = torch.optim.Adam(others, betas=(0.9, 0.99), fused=True)
            self._parts = [(Muon(hidden, plan.learning_rate), 1.0), (adam, _ADAM_RATE_BESIDE_MUON)]
        else:
            self._parts = [(torch.optim.Adam(others), 1.0)]

    def rate(self, step: int) -> float:
        if self._plan.schedule == "constant":
            return self._plan.learning_rate
        left = (self._steps - step) / (_DECAY_SHARE * self._steps)
        return self._plan.learning_rate * min((step + 1) / _WARMUP_STEPS, 1.0, left)

    def step(self, step: int) -> None:
        if self._plan.optimizer == "muon":
            nn.utils.clip_grad_norm_(self._net.parameters(), _GRADIENT_LIMIT)
        for optimizer, factor in self._parts:
            optimizer.param_groups[0]["lr"] = factor * self.rate(step)
            optimizer.step()

    def state_dict(self) -> list[dict[str, Any]]:
        return [optimizer.state_dict() for optimizer, _ in self._parts]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        for (optimizer, _), state in zip(self._parts, states, strict=True):
            optimizer.load_state_dict(state)
