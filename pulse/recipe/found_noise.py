"""Stage 0 with no noise given: take it from the pauses, and show the user what was taken."""

import logging
from itertools import count
from pathlib import Path

from pulse.config.settings import Settings
from pulse.data.datadir import read_datadir, write_datadir
from pulse.data.names import FOUND, PAUSES, PAUSES_LIMITS
from pulse.io.files import write_text
from pulse.io.versioned import read_json, write_json
from pulse.recipe.auto_settings import scale_as_set

logger = logging.getLogger(__name__)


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
