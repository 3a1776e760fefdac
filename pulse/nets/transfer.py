"""Start a new net from the weights of a trained one of its kind."""

from collections.abc import Mapping

import torch
from torch import Tensor

from pulse.errors import PulseError
from pulse.nets.compact import CompactNet
from pulse.nets.gated import GatedNet
from pulse.nets.mask_net import MaskNet
from pulse.nets.strided import StridedNet


def transfer(weights: Mapping[str, Tensor], outputs: int, net: MaskNet) -> None:
    """Load those of a net with that many `outputs`. What it lacked stays as it was drawn."""
    if isinstance(net, GatedNet):
        # The tagger is trained anew.
        inner = {k.removeprefix("inner."): v for k, v in weights.items() if "tagger." not in k}
        return transfer(inner, outputs, net.inner)
    state = {name: tensor.clone() for name, tensor in net.state_dict().items()}
    if missing := state.keys() ^ weights.keys():
        raise PulseError(f"only one of the two nets has '{min(missing)}'")
    for name, old in weights.items():
        new = state[name]
        if isinstance(net, CompactNet) and name.startswith("head."):
            # Each bin of a band has three numbers for each output.
            old, new = (
                tensor.unflatten(0, (-1, count, 3)).transpose(0, 1)
                for tensor, count in ((old, outputs), (new, net.outputs))
            )
        if isinstance(net, StridedNet) and name.startswith("head."):
            old, new = old.unflatten(0, (outputs, -1)), new.unflatten(0, (net.outputs, -1))
        if old.shape != new.shape and (old.shape[:1], new.shape[:1]) == (
            (outputs,),
            (net.outputs,),
        ):
            # In any method, the first output is the signal's.
            old, new = old[:1], new[:1]
        if old.shape != new.shape:
            raise PulseError(f"its '{name}' has shape {tuple(old.shape)}, not {tuple(new.shape)}")
        if not torch.isfinite(old).all():
            raise PulseError(f"its '{name}' is not finite")
        new.copy_(old)
    net.load_state_dict(state)
