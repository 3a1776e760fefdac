"""Change the sample rate. torch is imported only if the rate does change."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from pulse.errors import PulseError

#: How far the filter reaches to each side, in samples at the lower rate.
FILTER_REACH = 32
# torchaudio tabulates up * down taps, which is gigabytes for rates such as 44101 Hz.
_MAX_TABLE = 1 << 21
_FILTER: dict[str, Any] = {
    "lowpass_filter_width": FILTER_REACH - 2,
    "rolloff": 0.97,
    "resampling_method": "sinc_interp_kaiser",
    "beta": 9.0,
}


def resample(samples: np.ndarray, source_rate: int, target_rate: int) -> np.ndarray:
    """Resample along the last axis, to ceil(length * target / source) samples."""
    if source_rate == target_rate or samples.shape[-1] == 0:
        return samples
    common = math.gcd(source_rate, target_rate)
    up, down = target_rate // common, source_rate // common
    if not has_table(source_rate, target_rate):
        from scipy.signal import resample_poly

        return resample_poly(samples, up, down, axis=-1).astype(np.float32)
    torchaudio = _import_torchaudio()
    import torch

    # torchaudio rounds the output's length in float32; padding makes it long enough.
    padded = torch.nn.functional.pad(torch.tensor(samples, dtype=torch.float32), (0, 8 * down))
    result = torchaudio.functional.resample(padded, down, up, **_FILTER)
    return result.numpy()[..., : -(-samples.shape[-1] * up // down)]


def has_table(source_rate: int, target_rate: int) -> bool:
    return source_rate * target_rate <= _MAX_TABLE * math.gcd(source_rate, target_rate) ** 2


def filter_taps(source_rate: int, target_rate: int) -> np.ndarray:
    """The filter of `resample`: a row for each output sample of one period of the two rates."""
    resampler = _import_torchaudio().transforms.Resample
    import torch

    return resampler(source_rate, target_rate, dtype=torch.float32, **_FILTER).kernel[:, 0].numpy()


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
