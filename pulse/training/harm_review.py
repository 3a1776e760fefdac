"""The check for harm at the end of training: on the noisy clips, and on sounds it never heard."""

from dataclasses import replace

import numpy as np

from pulse.data.features import FeatureSet, TrainingData
from pulse.data.sampling import generator, unit_power
from pulse.data.sounds import synthetic_sound
from pulse.errors import printable
from pulse.inference.harm import ADVICE, HarmWatch, Suspect, evidence, is_widespread, span
from pulse.inference.model import Model

_CLIPS, _PROBE_SOUNDS, _CLIPS_NAMED = 48, 48, 3
# A probe sound is lost if less than this share of its amplitude is left.
_HALF = 0.5
_MOST_LOST_SOUNDS = 0.3


def review_harm(model: Model, data: TrainingData) -> tuple[list[str], dict[str, float]]:
    """Warnings, and the measurements behind them."""
    worst = _worst_stretches(model, data.valid_noisy) | _worst_stretches(model, data.noisy)
    flagged = sorted((x for x in worst.values() if x[1].is_flagged), key=lambda x: -x[1].loss)
    lost = _share_of_probe_sounds_lost(model, data.valid_noise)
    warnings = []
    if is_widespread(len(flagged), len(worst)):
        places = "; ".join(f"{printable(f)}, {span(s)}" for f, s in flagged[:_CLIPS_NAMED])
        warnings.append(
            f"In {len(flagged)} of {len(worst)} noisy clips that were checked, the model removes "
            f"sound that is unlike your noise recordings. The clearest: {places}. {ADVICE}"
        )
    if lost > _MOST_LOST_SOUNDS:
        warnings.append(
            f"This model erases sounds that it was not trained on: it lost {lost:.0%} of the "
            "synthetic calls and voices that were laid into your noise as a test. Another species "
            "or another voice may vanish too. Use it only on the kind of sound that it learnt "
            "from, or train with conf/default.yaml at its full length."
        )
    return warnings, {"suspect_clips": len(flagged) / len(worst), "probe_sounds_lost": lost}


def _worst_stretches(model: Model, clips: FeatureSet) -> dict[str, tuple[str, Suspect]]:
    """By clip: its file, and the stretch in that file's time."""
    found = {}
    for index in clips.spread(_CLIPS):
        spectrum, watch = clips.spectrum(index), HarmWatch(model.frame_seconds)
        scores, second_opinion = model.checked_scores(spectrum)
        watch.add(evidence(spectrum, model.masking().mask(scores), second_opinion)[None])
        if suspect := watch.worst():
            name, origin = clips.names[index], clips.origins.get(clips.names[index])
            if origin:
                start, end = (origin.start + time for time in (suspect.start, suspect.end))
                found[name] = origin.source, replace(suspect, start=start, end=end)
            else:
                found[name] = name, suspect
    return found


def _share_of_probe_sounds_lost(model: Model, noises: FeatureSet) -> float:
    """Each is as loud as the held-out noise that it is laid into."""
    kept = []
    for number in range(_PROBE_SOUNDS):
        noise = unit_power(noises.spectrum(number * len(noises) // _PROBE_SOUNDS))
        if len(noise) > 3:
            sound = unit_power(
                synthetic_sound(len(noise), model.stft, generator(0, "probe", number))
            )
            kept.append(np.vdot(sound, model.mask(sound + noise) * sound).real / sound.size)
    return float(np.mean(np.less(kept, _HALF))) if kept else 0.0
