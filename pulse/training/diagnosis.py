"""Tell the user, in plain words, when the data or the model look wrong."""

import numpy as np

from pulse.data.features import FeatureSet, TrainingData
from pulse.data.sampling import mean_power, unit_power
from pulse.inference.model import Model
from pulse.training.validation import Validation

_CLIPS, _CLIPS_TO_FIND_A_SOUND = 64, 512
_PLAIN_GAP_DB = 25.0
_PLAIN_SHARE_OF_BAND = 0.08


def bandwidth_warnings(data: TrainingData, sample_rate: int) -> list[str]:
    """Warn if one set lacks a top band that the other has."""
    if data.shares_files:
        return []
    gap = _background_db(data.noisy) - _background_db(data.noise)
    gap -= np.median(gap[: len(gap) // 4])
    for sign, narrow, wide in ((1, "noise-only", "noisy"), (-1, "noisy", "noise-only")):
        missing = sign * gap > _PLAIN_GAP_DB
        if missing.mean() >= _PLAIN_SHARE_OF_BAND:
            khz = np.argmax(missing) / len(gap) * sample_rate / 2000
            return [
                f"The folders differ in bandwidth: the {narrow} recordings have almost nothing "
                f"above about {khz:.1f} kHz, and the {wide} ones do. The model will take that "
                "difference for the signal. Use the same recorder, sample rate and file format "
                f"for both, or lower sample_rate to {max(1, int(2 * khz))}000."
            ]
    return []


def _background_db(clips: FeatureSet) -> np.ndarray:
    spectra = []
    for index in clips.spread(_CLIPS):
        magnitude = np.abs(clips.spectrum(index))
        spectra.append(20 * np.log10(np.median(magnitude, axis=0) / magnitude.mean() + 1e-7))
    return np.median(spectra, axis=0)


def collapse_of(model: Model, noisy: FeatureSet, validation: Validation) -> str | None:
    """Whether the mask "keeps" or "removes" nearly every bin, if it does either."""
    # Energy decides: a sparse call rightly keeps few bins, and rumble lies in very few.
    if min(validation.kept_bins, validation.kept_energy) > 0.97:
        return "keeps"
    if validation.kept_energy < 0.003 and not _keeps_any_sound(model, noisy):
        return "removes"
    return None


def _keeps_any_sound(model: Model, clips: FeatureSet) -> bool:
    """A rare sound may be in none of the few clips that validation has seen."""
    spectra = (unit_power(clips.spectrum(n)) for n in clips.spread(_CLIPS_TO_FIND_A_SOUND))
    return any(mean_power(model.enhance(spectrum)) > 0.1 for spectrum in spectra)
