"""The check for harm at the end of training: on the noisy clips, and on sounds it never heard."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pulse.data.features import FeatureSet, TrainingData
from pulse.data.sampling import generator, unit_power
from pulse.data.sounds import synthetic_sound
from pulse.errors import printable
from pulse.inference.faintness import PROBE_SNRS_DB
from pulse.inference.harm import (
    ADVICE,
    HarmWatch,
    Suspect,
    evidence,
    is_widespread,
    span,
)
from pulse.inference.model import Model

_CLIPS, _PROBE_SOUNDS, _CLIPS_NAMED = 48, 48, 3
# A probe sound is lost if less than this share of its amplitude is left.
_HALF = 0.5
_MOST_LOST_SOUNDS = 0.3
# So many sounds are tried at each level. A sound's bins are those with this share of its power.
_FADED_SOUNDS, _OWN_SHARE = 16, 0.9
#: The STFTs of a sound and of held-out noise, which are equally loud.
Probe = tuple[np.ndarray, np.ndarray]


def review_harm(model: Model, data: TrainingData) -> tuple[list[str], dict[str, float]]:
    """Warnings, and the measurements behind them."""
    worst = _worst_stretches(model, data.valid_noisy) | _worst_stretches(model, data.noisy)
    flagged = sorted((x for x in worst.values() if x[1].is_flagged), key=lambda x: -x[1].loss)
    probes = list(_probes(model, data))
    lost = float(np.mean([_kept(model, *probe) < _HALF for probe in probes])) if probes else 0.0
    warnings = []
    if is_widespread(len(flagged), len(worst)):
        places = "; ".join(f"{printable(f)}, {span(s)}" for f, s in flagged[:_CLIPS_NAMED])
        warnings.append(
            f"In {len(flagged)} of {len(worst)} noisy clips that were checked, the model removes "
            f"sound that is unlike your noise recordings. The clearest: {places}. {ADVICE}"
        )
    # A model that extracts one class is meant to erase others.
    if lost > _MOST_LOST_SOUNDS and not model.is_gated:
        warnings.append(
            f"This model erases sounds that it was not trained on: it lost {lost:.0%} of the "
            "synthetic calls and voices that were laid into your noise as a test. Another species "
            "or another voice may vanish too. Use it only on the kind of sound that it learnt "
            "from, or train with conf/default.yaml at its full length."
        )
    facts = {"suspect_clips": len(flagged) / len(worst), "probe_sounds_lost": lost}
    if faded := probes[:: -(-len(probes) // _FADED_SOUNDS) or 1]:
        facts["faintest_snr_db"] = _faintest_snr(model, faded)
    return warnings, facts


def _worst_stretches(model: Model, clips: FeatureSet) -> dict[str, tuple[str, Suspect]]:
    """By clip: its file, and the stretch in that file's time."""
    found = {}
    for index in clips.spread(_CLIPS):
        spectrum, watch = clips.spectrum(index), HarmWatch(model.frame_seconds)
        scores = model.all_scores(spectrum, checks=True)
        assert scores.harm is not None
        watch.add(evidence(spectrum, model.masking().mask(scores.audio), scores.harm)[None])
        if suspect := watch.worst():
            name, origin = clips.names[index], clips.origins.get(clips.names[index])
            if origin:
                start, end = (origin.start + time for time in (suspect.start, suspect.end))
                found[name] = origin.source, replace(suspect, start=start, end=end)
            else:
                found[name] = name, suspect
    return found


def _probes(model: Model, data: TrainingData) -> Iterator[Probe]:
    """Synthetic sounds or, for a model of one class, what it keeps of held-out noisy clips."""
    noises, clips = data.valid_noise, data.valid_noisy
    count = _FADED_SOUNDS if model.is_gated else _PROBE_SOUNDS
    for number in range(count):
        noise = noises.spectrum(number * len(noises) // count)
        if len(noise) <= 3:
            continue
        if model.is_gated:
            sound = model.enhance(clips.spectrum(number * len(clips) // count))
            sound, noise = sound[: len(noise)], noise[: len(sound)]
        else:
            sound = synthetic_sound(len(noise), model.stft, generator(0, "probe", number))
        if sound.any() and noise.any():
            yield unit_power(sound), unit_power(noise)


def _kept(model: Model, sound: np.ndarray, noise: np.ndarray) -> float:
    """The share of the sound's amplitude that is left."""
    return float(
        np.vdot(sound, model.mask(sound + noise) * sound).real / np.vdot(sound, sound).real
    )


def _faintest_snr(model: Model, probes: list[Probe]) -> float:
    """The SNR in a sound's own bins below which the median one is lost, in dB.

    Over the whole spectrum, rumble far from the sound would set it.
    """
    levelled = [(sound / _own_snr(sound, noise) ** 0.5, noise) for sound, noise in probes]
    above: tuple[float, float] | None = None
    for snr in PROBE_SNRS_DB[::-1]:
        kept = float(np.median([_kept(model, 10 ** (snr / 20) * s, n) for s, n in levelled]))
        if kept < _HALF:
            return float(np.interp(_HALF, (kept, above[0]), (snr, above[1]))) if above else snr + 1
        above = kept, snr
    return PROBE_SNRS_DB[0]


def _own_snr(sound: np.ndarray, noise: np.ndarray) -> float:
    power = np.square(np.abs(sound))
    ranked = np.sort(power, None)[::-1]
    is_own = power >= ranked[np.searchsorted(ranked.cumsum(dtype=float), _OWN_SHARE * power.sum())]
    beneath = np.broadcast_to(np.square(np.abs(noise)).mean(0), power.shape)
    # A geometric mean, or the few bins that lie in rumble would count for all.
    return float(np.exp(np.log(power[is_own] / (beneath[is_own] + 1e-12)).mean()))
