"""The end of stage 0: check and store the data directories, and find noise if none is given."""

import logging
import shutil
from dataclasses import astuple
from itertools import count
from pathlib import Path

from pulse.audio.sources import files_read_by
from pulse.config.scale import USUAL_SCALE, Scale
from pulse.config.settings import Settings, as_stored
from pulse.data.datadir import (
    FOUND,
    GIVEN,
    KINDS,
    MIX_LIST,
    PAUSES,
    PAUSES_LIMITS,
    SPLITS,
    TAGS,
    Sets,
    Utterance,
    by_recording,
    is_datadir,
    keep_annotations,
    read_datadir,
    write_datadir,
)
from pulse.errors import PulseError
from pulse.io.digests import digest, file_state
from pulse.io.files import read_json, write_json, write_text
from pulse.io.kaldi_tables import read_table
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


# Stage 0 with more audio than `max_clips`: go on with a sample, and read nothing else.

MORE_CLIPS = "To take more, raise max_clips, or set it to 0 for everything."
_CLIPS_A_PIECE = 10
# More is taken of a set that stage 1 draws from: one whose pauses it leaves out, so that a rare
# sound has more chances, and the noise of mixtures.
_POOL_FACTOR = 3
# No clip is shorter, unless the settings say so.
_QUICKEST = Scale(384_000, 1e-6, 384_000, 384_000)
_SURVEYED_SECONDS, _SURVEYED_PIECE_SECONDS = 6000, 60


def _take_sample(sets: Sets, staging: Path, settings: Settings, has_pauses: bool) -> list[str]:
    """Replace each training or validation set that is too large, and say how much is left."""
    # A rerun does not wait for numpy.
    from pulse.data.subset import Listing
    from pulse.data.survey import survey

    def most_seconds(scale: Scale) -> float:
        # A length that is set in samples and in seconds agrees with itself only at the true rate.
        seconds = settings.seconds
        timed = {"clip_samples": seconds.clip_seconds, "n_fft": seconds.frame_seconds}
        clips = scale.fit(settings.changed(**{key: "auto" for key in timed if timed[key]})).clips
        return clips.max_clips * clips.clip_samples / clips.sample_rate

    listings = {
        name: Listing(own, read_table(tags) if (tags := staging / name / TAGS).exists() else {})
        for name, own in sets.items()
        if not name.startswith("test") and not (has_pauses and name == "train_noise")
    }
    if all(listing.seconds <= most_seconds(_QUICKEST) for listing in listings.values()):
        return []
    seed, scale, notes = settings.clips.data_seed, USUAL_SCALE, []
    if settings.has_auto:
        signal = listings.get("train_noisy") or listings["train_clean"]
        scale = survey(signal.sample(_SURVEYED_SECONDS, _SURVEYED_PIECE_SECONDS, seed))
    piece = _CLIPS_A_PIECE * most_seconds(scale) / settings.clips.max_clips
    for name, listing in listings.items():
        is_mixed_in = name.endswith("noise") and "train_noisy" not in sets
        is_pool = is_mixed_in or (has_pauses and name == "train_noisy")
        if listing.seconds > (seconds := most_seconds(scale) * (_POOL_FACTOR if is_pool else 1)):
            sets[name] = listing.sample(seconds, piece, seed)
            taken, total = (len(by_recording(own)) for own in (sets[name], listing.utterances))
            notes.append(
                f"{name}: took about {seconds / 60:.1f} of {listing.seconds / 60:.1f} minutes, "
                f"spread over {taken} of {total} recordings. {MORE_CLIPS}"
            )
    return notes


# The end of stage 0: check the data directories, and keep them under a name of their own.

_SETS = [f"{s}_{kind}" for s in SPLITS for kind in KINDS]


def adopt_sources(staging: Path, store: Path, max_bad_share: float, settings: Settings) -> Path:
    """Return `store/KEY`, where the key changes if a table or an audio file does."""
    sets = {path.name: read_datadir(path) for path in sorted(staging.iterdir()) if is_datadir(path)}
    trains = not all(name.startswith("test") for name in sets)
    split = "train" if trains else "test"
    can_mix = f"{split}_clean" in sets and f"{split}_noise" in sets
    if not (f"{split}_noisy" in sets or can_mix) or set(sets) - set(_SETS):
        raise PulseError(
            f"{staging}: holds {', '.join(sets) or 'no data directory'}; stage 0 must write "
            "train_noisy, or train_clean with train_noise, and may add valid_* and test_*"
        )
    lists = {path.parent.name: path.read_text("utf-8") for path in staging.glob(f"*/{MIX_LIST}")}
    key = digest({name: list(map(_state, utterances)) for name, utterances in sets.items()}, lists)
    has_pauses = (staging / "train_noise" / PAUSES).exists()
    finds_noise = trains and "train_noise" not in sets
    if has_pauses or finds_noise:
        key = digest(key, PAUSES, finds_noise and settings.seconds.frame_seconds)
    # A corpus that is within the bound keeps the name that it has with none.
    notes, within = [], None
    if trains and settings.clips.max_clips and not lists:
        tags = [path.read_text("utf-8") for path in sorted(staging.glob(f"*/{TAGS}"))]
        scale = astuple(settings.seconds), settings.stft.n_fft
        bounded = digest(key, as_stored(settings.clips), scale, tags)
        if read_stamp(store / bounded / DONE):
            key = bounded
        elif not (within := store / key / f".within-{bounded}").exists() and (
            notes := _take_sample(sets, staging, settings, has_pauses or finds_noise)
        ):
            key, within = bounded, None
    data = store / key
    with locked(store / f".{key}.lock"):
        stamp = read_stamp(data / DONE)
        for note in stamp.get("sample", []) if stamp else notes:
            logger.info("%s", note)
        if stamp:
            logger.info("%s is up to date; skipped", data)
            for warning in stamp["warnings"]:
                logger.warning("%s", warning)
        else:
            shutil.rmtree(data, ignore_errors=True)
            warnings = [
                warning
                for name, utterances in sets.items()
                for warning in _check_set(utterances, data / name, max_bad_share, bool(notes))
            ]
            for name, text in lists.items():
                write_text(data / name / MIX_LIST, text)
            if has_pauses:
                write_text(data / "train_noise" / PAUSES, GIVEN)
            if finds_noise:
                for warning in add_found_noise(data, settings):
                    logger.warning("%s", warning)
                    warnings.append(warning)
            sample = {"sample": notes, "max_clips": settings.clips.max_clips} if notes else {}
            write_stamp(data / DONE, key, files_below(data), warnings=warnings, **sample)
        if within:
            within.touch()
        keep_annotations(staging, data)
    return data


def _state(utterance: Utterance) -> object:
    sources = filter(None, (utterance.source, utterance.reference))
    return astuple(utterance), [
        file_state(file) for source in sources for file in files_read_by(source)
    ]


def _check_set(
    utterances: list[Utterance], out: Path, max_bad_share: float, is_sample: bool
) -> list[str]:
    # A rerun does not wait for numpy.
    from pulse.data.inspection import examine

    findings = examine(utterances, only_segments=is_sample)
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
