"""Judge a model on held-out clips, with or without clean references."""

import logging
import math
from dataclasses import dataclass

import numpy as np
import torch

from pulse.data.features import TrainingData
from pulse.data.sampling import generator, mean_power, random_frames, unit_power
from pulse.dsp.stft import istft
from pulse.inference.model import Model
from pulse.scoring.si_snr import si_snr
from pulse.training.ranks import Ranks

logger = logging.getLogger(__name__)
_EXCHANGE_PAIRS = 96
# Two kinds of noise are not quite exchangeable, so the score can drift down by 0.1 dB while
# the model improves. A later checkpoint therefore wins unless it is clearly worse.
_EXCHANGE_BIAS_DB = 0.2
_CLIPS_FOR_A_GLANCE = 12


@dataclass(frozen=True)
class Validation:
    #: One value a clip, higher being better; NaN where the output is silent.
    scores: list[float]
    #: The mean of the mask, and the share of the noisy energy that passes it.
    kept_bins: float
    kept_energy: float
    #: "keeps" or "removes", if the mask does that to nearly every bin.
    collapse: str | None = None

    @property
    def silent(self) -> int:
        return sum(map(math.isnan, self.scores))

    @property
    def mean(self) -> float | None:
        return None if self.silent == len(self.scores) else float(np.nanmean(self.scores))


class Selection:
    """A rule for choosing among checkpoints. A method may bring a subclass."""

    def __init__(self, name: str, data: TrainingData) -> None:
        if name == "si_snri" and not data.valid_noisy.has_references:
            logger.info("No clean validation set, so the last checkpoint is the model")
            name = "last"
        self.name, self.data = name, data

    def validate(self, model: Model, ranks: Ranks) -> Validation:
        return validate(model, self.data, self.name, ranks)

    def prefers(self, new: Validation, best: Validation) -> bool:
        return is_preferred(new, best, self.name)

    def is_decline(self, new: Validation, best: Validation) -> bool:
        """Whether `new`, though preferred for being later, scores lower."""
        return self.name == "exchange" and sum(new.scores) < sum(best.scores)


def validate(model: Model, data: TrainingData, criterion: str, ranks: Ranks) -> Validation:
    """Each rank takes a share of the clips; none is repeated or dropped to even them out."""
    clips = len(data.valid_noisy)
    count = {"si_snri": clips, "exchange": _EXCHANGE_PAIRS, "last": _CLIPS_FOR_A_GLANCE}[criterion]
    rows = torch.zeros(count, 4, dtype=torch.float64)
    for row in ranks.share(count):
        index = row * clips // count
        noisy = data.valid_noisy.spectrum(index)
        if criterion == "exchange":
            rows[row, :2] = torch.tensor([1, _exchange_score(model, noisy, data, row)])
            if row % (count // _CLIPS_FOR_A_GLANCE):
                continue
        enhanced = model.enhance(noisy, scores := model.all_scores(noisy))
        kept_bins = float(model.masking().mask(scores.audio).mean())
        kept_energy = mean_power(enhanced) / max(mean_power(noisy), 1e-30)
        rows[row, 2:] = torch.tensor([kept_bins, kept_energy])
        if criterion == "si_snri" and (clean := data.valid_noisy.reference(index)).any():
            output, before, clean = (
                istft(spectrum, data.valid_noisy.samples[index], model.stft)
                for spectrum in (enhanced, noisy, clean)
            )
            rows[row, :2] = torch.tensor([1, si_snr(output, clean) - si_snr(before, clean)])
    rows = ranks.sum(rows)
    masked = _CLIPS_FOR_A_GLANCE if criterion == "exchange" else count
    return Validation(rows[rows[:, 0] == 1, 1].tolist(), *(rows[:, 2:].sum(0) / masked).tolist())


def _exchange_score(model: Model, noisy: np.ndarray, data: TrainingData, pair: int) -> float:
    """An estimate, up to a constant, of the error against the clean signal that we lack.

    Add noise n' at the level of the noise n inside x = s + n. Given their sum, n and n' are
    exchangeable, so x - n' = s + (n - n') is s plus an error of mean zero, and the squared
    distance to it differs from the distance to s by a constant on average.
    """
    rng = generator(0, "exchange", pair)
    noise = data.valid_noise.spectrum(int(rng.integers(len(data.valid_noise))))
    noisy, noise = unit_power(noisy), noise[random_frames(len(noise), len(noisy), rng)]
    noise = (
        unit_power(noise) * min(1.0, _floor(noisy) / max(_floor(unit_power(noise)), 1e-12)) ** 0.5
    )
    mixture = noisy + noise
    return -10 * math.log10(mean_power(model.enhance(mixture) - (noisy - noise)) + 1e-12)


def _floor(spectrum: np.ndarray) -> float:
    return float(np.square(np.quantile(np.abs(spectrum), 0.2, axis=0)).sum())


def is_preferred(new: Validation, best: Validation, criterion: str) -> bool:
    """Whether a later checkpoint replaces the one chosen so far."""
    # References show whether a mask that keeps everything is better than a poor one.
    if criterion != "si_snri" and bool(new.collapse) != bool(best.collapse):
        return not new.collapse
    if criterion == "exchange":
        gain = np.subtract(new.scores, best.scores)
        return bool(gain.mean() >= -_EXCHANGE_BIAS_DB - 2 * gain.std() / math.sqrt(len(gain)))
    if new.silent != best.silent:
        return new.silent < best.silent
    return new.mean is None or best.mean is None or new.mean > best.mean
