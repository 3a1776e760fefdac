"""Which noisy clips hold the wanted sound: a PU problem again, with clips in place of bins."""

import numpy as np

# Standard errors of allowance, which keep the estimate away from thin tails.
_CAUTION = 2.0


def share_with_sound(noisy: np.ndarray, noise: np.ndarray) -> float:
    """The share of the noisy clips that are not noise alone, given a score for each clip.

    Below a low enough score every noisy clip is noise alone, so the ratio of the two sets'
    lower tails is their share. This is the best-bin estimate of Garg et al. (2021).
    """
    ranks = np.arange(len(noise) // 2, len(noise))
    noise_tail = (ranks + 1) / (len(noise) + 1)
    noisy_tail = np.searchsorted(np.sort(noisy), np.sort(noise)[ranks], "right") / len(noisy)
    error = _CAUTION * (len(noisy) ** -0.5 + len(noise) ** -0.5)
    best = np.argmin((noisy_tail + error) / noise_tail)
    return float(max(0.0, 1 - noisy_tail[best] / noise_tail[best]))
