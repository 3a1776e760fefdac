"""The end of stage 0: check and store the data directories, and find noise if none is given."""

import logging
import shutil
from dataclasses import astuple
from itertools import count
from pathlib import Path

from pulse.audio.sources import files_read_by
from pulse.config.settings import Settings
from pulse.data.datadir import (
    FOUND,
    GIVEN,
    KINDS,
    MIX_LIST,
    PAUSES,
    PAUSES_LIMITS,
    SPLITS,
    Utterance,
    is_datadir,
    keep_annotations,
    read_datadir,
    write_datadir,
)
from pulse.errors import PulseError
from pulse.io.digests import digest, file_state
from pulse.io.files import read_json, write_json, write_text
from pulse.io.locks import locked
from pulse.recipe.layout import scale_as_set
from pulse.recipe.stamps import DONE, files_below, read_stamp, write_stamp

logger = logging.getLogger(__name__)


# Stage 0 with no noise given: take it from the pauses, and show the user what was taken.


def add_found_noise(data: Path, settings: Settings) -> list[str]:
    """Write train_noise beside a checked train_noisy. Returns warnings."""
    # SciPy is slow to import.
    from pulse.data.pauses import find_pauses

    pauses, warnings = find_pauses(read_datadir(data / "train_noisy"), scale_as_set(data, settings))
    write_datadir(data / "train_noise", pauses)
    write_text(data / "train_noise" / PAUSES, FOUND)
    minutes = sum(pause.seconds for pause in pauses) / 60
    logger.info("train_noise: %d pauses, %.1f minutes", len(pauses), minutes)
    return warnings


def has_found_noise(data: Path) -> bool:
    marker = data / "train_noise" / PAUSES
    return marker.exists() and marker.read_text("utf-8") == FOUND


def show_found_noise(data: Path, folder: Path) -> None:
    """Copy any found noise to `folder`, which is the user's to edit, and is never overwritten."""
    if not has_found_noise(data):
        return
    # A rerun does not wait for numpy.
    from pulse.data.noise_labels import write_noise_labels

    origin = folder / ".origin.json"
    if not origin.exists() or read_json(origin)["data"] != data.name:
        if folder.exists():
            names = (folder.with_name(f"{folder.name}.~{number}~") for number in count(1))
            backup = folder.rename(next(name for name in names if not name.exists()))
            logger.warning("%s: was made from other recordings; kept as %s", folder, backup.name)
        pauses = read_datadir(data / "train_noise")
        recordings = {utterance.recording for utterance in read_datadir(data / "train_noisy")}
        write_datadir(folder, pauses)
        write_text(folder / PAUSES, FOUND)
        write_noise_labels(folder / "labels", pauses, recordings)
        write_json(origin, {"data": data.name})
    logger.info(
        "%s To correct what was taken, edit the Audacity labels in %s, and give that folder as "
        "--noise-labels with a new --tag.",
        *(PAUSES_LIMITS, (folder / "labels").absolute()),
    )


# The end of stage 0: check the data directories, and keep them under a name of their own.

_SETS = [f"{s}_{kind}" for s in SPLITS for kind in KINDS]


def adopt_sources(staging: Path, store: Path, max_bad_share: float, settings: Settings) -> Path:
    """Return `store/KEY`, where the key changes if a table or an audio file does."""
    sets = {path.name: read_datadir(path) for path in sorted(staging.iterdir()) if is_datadir(path)}
    can_mix = "train_clean" in sets and "train_noise" in sets
    if not ("train_noisy" in sets or can_mix) or set(sets) - set(_SETS):
        raise PulseError(
            f"{staging}: holds {', '.join(sets) or 'no data directory'}; stage 0 must write "
            "train_noisy, or train_clean with train_noise, and may add valid_* and test_*"
        )
    lists = {path.parent.name: path.read_text("utf-8") for path in staging.glob(f"*/{MIX_LIST}")}
    key = digest({name: list(map(_state, utterances)) for name, utterances in sets.items()}, lists)
    has_pauses, finds_noise = (staging / "train_noise" / PAUSES).exists(), "train_noise" not in sets
    if has_pauses or finds_noise:
        key = digest(key, PAUSES, finds_noise and settings.seconds.frame_seconds)
    data = store / key
    with locked(store / f".{key}.lock"):
        if stamp := read_stamp(data / DONE):
            logger.info("%s is up to date; skipped", data)
            for warning in stamp["warnings"]:
                logger.warning("%s", warning)
            keep_annotations(staging, data)
            return data
        shutil.rmtree(data, ignore_errors=True)
        warnings = [
            warning
            for name, utterances in sets.items()
            for warning in _check_set(utterances, data / name, max_bad_share)
        ]
        for name, text in lists.items():
            write_text(data / name / MIX_LIST, text)
        if has_pauses:
            write_text(data / "train_noise" / PAUSES, GIVEN)
        if finds_noise:
            for warning in add_found_noise(data, settings):
                logger.warning("%s", warning)
                warnings.append(warning)
        write_stamp(data / DONE, key, files_below(data), warnings=warnings)
        keep_annotations(staging, data)
    return data


def _state(utterance: Utterance) -> object:
    sources = filter(None, (utterance.source, utterance.reference))
    return astuple(utterance), [
        file_state(file) for source in sources for file in files_read_by(source)
    ]


def _check_set(utterances: list[Utterance], out: Path, max_bad_share: float) -> list[str]:
    # A rerun does not wait for numpy.
    from pulse.data.inspection import examine

    findings = examine(utterances)
    for warning in findings.warnings:
        logger.warning("%s", warning)
    for problem in findings.bad:
        logger.warning("skipped %s", problem)
    summary = []
    if findings.bad:
        write_text(out / "skipped.txt", "\n".join(findings.bad) + "\n")
        count = f"{len(findings.bad)} of {findings.recordings} recordings"
        summary = [f"{out / 'skipped.txt'}: lists the {count} that were skipped"]
        if len(findings.bad) > max_bad_share * findings.recordings:
            raise PulseError(
                f"{out / 'skipped.txt'}: {count} cannot be used, which is more than "
                f"{max_bad_share:.0%}; repair or remove them, or raise --max-bad-share"
            )
        logger.warning("%s", summary[0])
    if not findings.usable:
        raise PulseError(f"{out.name}: no usable audio is left; see the warnings above")
    write_datadir(out, findings.usable)
    minutes = sum(utterance.seconds for utterance in findings.usable) / 60
    logger.info("%s: %d utterances, %.1f minutes", out.name, len(findings.usable), minutes)
    return summary
