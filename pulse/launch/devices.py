"""Take a GPU, and say what to do if this torch cannot use it."""

import torch

from pulse.errors import PulseError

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
