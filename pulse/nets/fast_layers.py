"""Convolution and dropout that equal torch's, less the parts that are slow on a CPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

_WIDE_CHANNELS = 32
# numpy has no bfloat16, so dropout zeroes a unit's bits.
_BITS = {torch.float32: torch.int32, torch.bfloat16: torch.int16}


def convolve(inputs: Tensor, weight: Tensor, bias: Tensor, pad: bool) -> Tensor:
    """A convolution of stride 1 in channels-last memory, with 'same' padding or none."""
    padding = weight.shape[-1] // 2 if pad else 0
    weight = weight.contiguous(memory_format=torch.channels_last)
    inputs = inputs.contiguous(memory_format=torch.channels_last)
    is_slow = padding == 1 and inputs.is_cpu and weight.shape[0] >= _WIDE_CHANNELS
    if is_slow and torch.is_grad_enabled() and not torch.is_autocast_enabled("cpu"):
        return _WideConvolution.apply(inputs, weight, bias)
    return functional.conv2d(inputs, weight, bias, padding=padding)


class _WideConvolution(torch.autograd.Function):
    """oneDNN's weight gradient falls out of the cache on rows of 513 bins; sgemm does not."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        ctx.save_for_backward(inputs, weight)
        return functional.conv2d(inputs, weight, bias, padding=1)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (gradient,), (inputs, weight) = gradients, ctx.saved_tensors
        # Padded and flattened, each of the nine taps is a shift by a fixed number of rows.
        rows, above = (
            functional.pad(planes.permute(0, 2, 3, 1), (0, 0, 1, 1, 1, 1)).flatten(0, 2)
            for planes in (inputs, gradient)
        )
        stride = inputs.shape[3] + 2
        above = above[stride + 1 : -stride - 1]
        shifts = (frame * stride + band for frame in range(3) for band in range(3))
        taps = [above.T @ rows[shift : shift + len(above)] for shift in shifts]
        input_gradient = functional.conv2d(gradient, weight.transpose(0, 1).flip(2, 3), padding=1)
        return input_gradient, torch.stack(taps, -1).unflatten(-1, (3, 3)), above.sum(0)


def relu_dropout(hidden: Tensor, rate: float) -> Tensor:
    """ReLU and then dropout, in place. The rate is rounded to a multiple of 1/65536."""
    if hidden.is_cpu and hidden.dtype in _BITS:
        return _ReluDropout.apply(hidden.contiguous(memory_format=torch.channels_last), rate)
    return functional.dropout(hidden.relu_(), rate)


class _ReluDropout(torch.autograd.Function):
    """torch draws a double for each unit, one at a time; this draws 16 bits, in bulk."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, rate: float) -> Tensor:
        values = hidden.detach().permute(0, 2, 3, 1).view(-1).view(_BITS[hidden.dtype]).numpy()
        # Seeded from torch's generator, so that torch.manual_seed governs it.
        generator = np.random.SFC64(int(torch.randint(1 << 62, ())))
        draws = generator.random_raw(len(values) // 4 + 1).view(np.uint16)[: len(values)]
        values *= draws >= round(rate * 65536)
        ctx.scale = 1 / (1 - rate)
        hidden.relu_().mul_(ctx.scale)
        ctx.mark_dirty(hidden)
        ctx.save_for_backward(hidden)
        return hidden

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        # A unit is positive only if it passed both, so no mask needs keeping.
        passed = torch.ops.aten.threshold_backward(gradients[0], ctx.saved_tensors[0], 0)
        return passed.mul_(ctx.scale), None
