"""The scale-invariant SNR (Le Roux et al. 2019), as the paper defines it."""

import math

import numpy as np

# float32 audio resolves no more than this, and an exact copy must not score infinity.
_CEILING_DB = 150.0


def si_snr(estimate: np.ndarray, reference: np.ndarray) -> float:
    """In dB. NaN if either is silent: an epsilon would give silence a flattering score."""
    estimate, reference = estimate.astype(np.float64), reference.astype(np.float64)
    if not estimate.any() or not reference.any():
        return math.nan
    parallel = reference * (estimate @ reference) / (reference @ reference)
    least = (estimate @ estimate) * 10 ** (-_CEILING_DB / 10)
    error = estimate - parallel
    return 10 * math.log10(max(parallel @ parallel, least) / max(error @ error, least))
