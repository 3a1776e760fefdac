"""Change the sample rate of training data, with the rounding that released weights depend on.

torch is imported only if the rate does change. Enhancing has the same filter in `polyphase.py`.
"""

import math
from types import ModuleType

import numpy as np

from pulse.errors import PulseError

#: How far the filter reaches to each side, in samples at the lower rate.
FILTER_REACH = 32
# torchaudio tabulates up * down taps, which is gigabytes for rates such as 44101 Hz.
_MAX_TABLE = 1 << 21
#: The filter is a sinc under a Kaiser window, with so many zero crossings to each side.
ZERO_CROSSINGS, ROLLOFF, KAISER_BETA = FILTER_REACH - 2, 0.97, 9.0


def resample(samples: np.ndarray, source_rate: int, target_rate: int) -> np.ndarray:
    """Resample along the last axis, to ceil(length * target / source) samples."""
    if source_rate == target_rate or samples.shape[-1] == 0:
        return samples
    common = math.gcd(source_rate, target_rate)
    up, down = target_rate // common, source_rate // common
    if not has_table(source_rate, target_rate):
        try:
            from scipy.signal import resample_poly
        except ImportError as error:
            raise PulseError(
                f"resampling from {source_rate} to {target_rate} Hz needs scipy; pip install it"
            ) from error

        return resample_poly(samples, up, down, axis=-1).astype(np.float32)
    torchaudio = _import_torchaudio()
    import torch

    # torchaudio rounds the output's length in float32; padding makes it long enough.
    padded = torch.nn.functional.pad(torch.tensor(samples, dtype=torch.float32), (0, 8 * down))
    result = torchaudio.functional.resample(
        padded, down, up, ZERO_CROSSINGS, ROLLOFF, "sinc_interp_kaiser", KAISER_BETA
    )
    return result.numpy()[..., : -(-samples.shape[-1] * up // down)]


def has_table(source_rate: int, target_rate: int) -> bool:
    return source_rate * target_rate <= _MAX_TABLE * math.gcd(source_rate, target_rate) ** 2


def _import_torchaudio() -> ModuleType:
    import torch

    try:
        import torchaudio
    except (ImportError, OSError, RuntimeError) as error:
        raise PulseError(
            f"torchaudio does not load beside torch {torch.__version__} ({error}); install both "
            "from one index with 'pip install --force-reinstall torch torchaudio', adding "
            "'--index-url https://download.pytorch.org/whl/cpu' for the CPU builds"
        ) from error
    return torchaudio
