"""Name the entries of data/ and dump/ after their inputs, once `auto` settings are resolved."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from pulse.config.scale import Scale
from pulse.config.settings import AUTO_KEYS, Settings, as_stored
from pulse.data.datadir import MIX_LIST, is_datadir, read_datadir
from pulse.io.digests import digest
from pulse.io.files import read_json, write_json
from pulse.recipe.stamps import require_stage

# Replace `auto` in the settings with what suits an experiment's recordings.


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


# Name the entries of data/ and dump/ after their inputs, so that experiments never collide.

#: In an experiment's folder. They name its own data, and what its stage 0 last made.
DATA_RECORDS = _OWN, _PREPARED = "data.json", ".prepared.json"


def mixes_first_noise(data: Path, settings: Settings) -> bool:
    return settings.uses_references and (data / "train_clean" / MIX_LIST).exists()


def data_of(clips: Path) -> Path:
    """What stage 0 wrote for these clips. Clips that lie elsewhere stand for it themselves."""
    data = clips.with_name(clips.name.partition("-clips-")[0])
    return data if data.is_dir() else clips


@dataclass(frozen=True)
class Places:
    """What stages 0, 1 and 2 write."""

    data: Path
    clips: Path
    dump: Path

    @classmethod
    def of(cls, data: Path, settings: Settings) -> "Places":
        settings = fitted_to_data(settings, data)
        key, stft = (
            digest(as_stored(settings.clips), mixes_first_noise(data, settings)),
            settings.stft,
        )
        clips = data.with_name(f"{data.name}-clips-{key[:6]}")
        dump = f"{clips.name}-{stft.window}-{stft.n_fft}-{stft.hop_length}"
        dump += "-no-offset" * stft.remove_offset
        return cls(data, clips, data.parents[1] / "dump" / dump)


def outside_experiments(store: Path) -> list[Path]:
    """Those that use a recipe's data/, and do not lie in its exp/."""
    return [Path(read_json(path)["folder"]) for path in store.glob(".index/experiment-*")]


@dataclass(frozen=True)
class DataRequest:
    """The data options of one call of run.sh. Finds what stage 0 made of them."""

    #: The recipe's data/.
    store: Path
    experiment: Path
    options: Sequence[str]
    settings: Settings

    def find(self) -> Path | None:
        """What this tag's stage 0 last made of these options; its own data; or anyone's."""
        paths = (self.experiment / name for name in (_PREPARED, _OWN))
        records = [read_json(path) for path in paths if path.exists()]
        # With no options, stage 0 runs only in a recipe whose own script finds the data.
        if not self.options and any(record["request"] != self._key for record in records):
            return self.store / records[-1]["data"]
        for record in records:
            if record["request"] == self._key:
                return self.store / record["data"]
        latest = self._index / (self._key if self.options else self._latest)
        return self.store / read_json(latest)["data"] if latest.exists() else None

    def publish(self, data: Path) -> None:
        for path in (
            self._index / self._key,
            self._index / self._latest,
            self.experiment / _PREPARED,
        ):
            write_json(path, {"data": data.name, "request": self._key})

    def remember(self, data: Path) -> None:
        """Tie the tag to these data, so that later calls need no data options."""
        own = self.experiment / _OWN
        if self.options or not own.exists() or read_json(own)["data"] != data.name:
            write_json(own, {"data": data.name, "request": self._key})
        folder, root = self.experiment.absolute(), self.store.absolute().parent
        if folder != root and not folder.is_relative_to(root / "exp"):
            write_json(self._index / f"experiment-{digest(folder)}", {"folder": str(folder)})

    @property
    def is_remembered(self) -> bool:
        return (self.experiment / _OWN).exists()

    @property
    def _index(self) -> Path:
        return self.store / ".index"

    @property
    def _key(self) -> str:
        return digest(list(map(os.path.normpath, self.options)), as_stored(self.settings.corpus))

    @property
    def _latest(self) -> str:
        return f"latest-{self.settings.corpus.corpus_split}"
