"""Settle a call's settings before stage 0: from its YAML and flags, and from what came before.

The YAML gives way to the experiment's past and to the model that it starts from. Flags do not.
"""

import filecmp
import logging
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pulse.config.parsing import choosing_flags, flag_values, parse_settings, read_yaml
from pulse.config.settings import NO_MODEL, Settings
from pulse.errors import PulseError
from pulse.io.files import replacing
from pulse.recipe.experiment import Experiment
from pulse.recipe.init_model import InitModel, inherited
from pulse.recipe.template import CONFS

logger = logging.getLogger(__name__)
#: Keys that our YAMLs set to other values before they gained their later keys.
_RETUNED = ("batch_size", "crop_frames", "precision", "steps")


def default_conf(
    usual: Path,
    experiment: Experiment,
    flags: Sequence[str],
    data_options: Sequence[str],
    say: Callable[[str], object],
) -> Path:
    """The YAML of a call that names none: `usual`, or for a target, extraction.yaml."""
    chosen = choosing_flags(flags)
    if any(name not in ("extraction", "gated") for name in chosen.values()):
        return usual
    if not (extraction := usual.with_name("extraction.yaml")).is_file():
        extraction = CONFS["extraction"]
    if experiment.has_started or not data_options:
        return extraction if _earlier(experiment).get("method") == "extraction" else usual
    if not any(option.startswith("target=") for option in data_options):
        return usual
    say(
        f"A target was given, so the settings are those of {extraction}: the model keeps that "
        f"class and removes all other sounds. To keep unfamiliar sounds, name {usual} as the conf."
    )
    return extraction


def settle(
    experiment: Experiment,
    arguments: Sequence[str],
    data_options: Sequence[str],
    init_model: Path | None = None,
) -> Settings:
    """`arguments` are `--conf` and the flags. The caller holds the experiment's lock."""
    settings, flags = parse_settings(arguments), flag_values(arguments)
    settings = _as_begun(experiment, settings, flags)
    earlier = _earlier(experiment) if experiment.has_started or not data_options else {}
    digest = earlier.get("init_digest", NO_MODEL)
    kept = experiment.init_model(digest)
    if digest != NO_MODEL and not (init_model and _is_another(init_model, kept, experiment)):
        logger.info("%s starts from the model that it was given before", experiment.folder)
        if begun := experiment.settings_as_begun():
            start = Settings.from_flat(begun)
            return settings.changed(**inherited(start, settings, flags, experiment.folder))
        init_model = kept
    if init_model:
        return _starting_from(InitModel(init_model), experiment, settings, flags)
    if settings.train.init_digest != NO_MODEL:
        raise PulseError(
            "these settings have an init_digest, so they start from a model; give it as "
            "--init-model, or remove that key"
        )
    return settings


def _earlier(experiment: Experiment) -> dict[str, Any]:
    """The settings that training began with, or else, as text, those of the last call."""
    if begun := experiment.settings_as_begun():
        return begun
    return read_yaml(experiment.settled) if experiment.settled.exists() else {}


def _as_begun(experiment: Experiment, settings: Settings, flags: Mapping[str, Any]) -> Settings:
    """A key that our YAML has gained since training began keeps its default, the old behaviour.

    Such an experiment also keeps its values of the keys that were retuned with the new ones.
    A recipe's YAML is ours where it agrees with the package's, since a checkout may be updated.
    """
    conf = flags["conf"] and Path(flags["conf"])
    if not (conf and conf.stem in CONFS and (later := experiment.later_keys())):
        return settings
    given, ours, defaults = read_yaml(conf), read_yaml(CONFS[conf.stem]), Settings().flat()
    left_to_us = {key for key in ours if key not in flags and given.get(key) == ours[key]}
    if not (keys := [key for key in later if key in left_to_us]):
        return settings
    begun = defaults | experiment.settings_as_begun()
    retuned = {key: begun[key] for key in _RETUNED if key in left_to_us}
    kept = "".join(f"; {key} stays {value}" for key, value in retuned.items())
    logger.info(
        "%s is older than %s, and goes on without%s", experiment.folder, ", ".join(keys), kept
    )
    return settings.changed(**retuned | {key: defaults[key] for key in keys})


def _is_another(given: Path, kept: Path, experiment: Experiment) -> bool:
    """Whether the file has to be read, which takes torch."""
    if not given.exists() and experiment.has_started:
        logger.warning("%s: no such file, but training has begun and needs it no more", given)
        return False
    is_copy = given.is_file() and kept.exists() and filecmp.cmp(given, kept, shallow=False)
    return not is_copy


def _starting_from(
    model: InitModel, experiment: Experiment, asked: Settings, flags: Mapping[str, Any]
) -> Settings:
    digest, begun = model.settings.train.init_digest, experiment.settings_as_begun()
    if begun and (before := begun.get("init_digest", NO_MODEL)) != digest:
        start = "no model" if before == NO_MODEL else "other weights"
        raise PulseError(
            f"{experiment.folder}: holds another experiment (it started from {start}, and not "
            f"from {model.path}); use a new --tag, or delete the folder"
        )
    settings = asked.changed(**inherited(model.settings, asked, flags, model.path))
    settings.check()
    model.check(settings)
    # Every node sees the copy, and the run resumes whatever becomes of the original.
    with replacing(experiment.init_model(digest)) as copy:
        shutil.copyfile(model.path, copy)
    logger.info(
        "Starting from %s, with its net, its sample rate of %d Hz and its frames of %d samples",
        *(model.path, settings.clips.sample_rate, settings.stft.n_fft),
    )
    return settings
