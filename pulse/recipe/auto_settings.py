"""Replace `auto` in the settings with what suits an experiment's recordings."""

from dataclasses import asdict, replace
from pathlib import Path

from pulse.config.scale import Scale
from pulse.config.settings import AUTO_KEYS, Settings
from pulse.data.datadir import is_datadir, read_datadir
from pulse.io.versioned import read_json, write_json
from pulse.recipe.stamps import require_stage


def scale_of(data: Path) -> Scale:
    """Measured once and kept in stage 0's folder, so that a later release resumes alike."""
    if not (path := data / ".scale.json").exists():
        # Planning does not wait for numpy.
        from pulse.data.survey import survey

        name = "train_noisy" if is_datadir(data / "train_noisy") else "train_clean"
        write_json(path, asdict(survey(read_datadir(data / name))))
    return Scale(**read_json(path))


def scale_as_set(data: Path, settings: Settings) -> Scale:
    scale = scale_of(data)
    return replace(scale, frame_seconds=settings.seconds.frame_seconds or scale.frame_seconds)


def fitted_to_data(settings: Settings, data: Path) -> Settings:
    return scale_of(data).fit(settings) if settings.has_auto else settings


def fitted_to_dump(settings: Settings, dump: Path) -> Settings:
    if not settings.has_auto:
        return settings
    require_stage(dump, 2)
    contents, values = read_json(dump / "dump.json"), settings.flat()
    made_with = contents["clips"] | contents["stft"]
    return settings.changed(**{key: made_with[key] for key in AUTO_KEYS if values[key] == "auto"})
