"""An experiment's folder, and whether a command may train in it."""

import hashlib
import logging
import math
import zipfile
from contextlib import AbstractContextManager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pulse.config.keys import METHODS
from pulse.config.settings import Settings, as_stored, setting_fields
from pulse.data.datadir import TRAINING_SETS
from pulse.errors import PulseError
from pulse.io.files import read_json, write_json
from pulse.io.locks import exclusive
from pulse.recipe.stamps import require_stage

logger = logging.getLogger(__name__)
#: Marks the folder of a named test set, and names its entry of data/.
TEST_RECORD = "test_set.json"
_UNFINISHED = (
    "A longer training was begun and has not finished, so this is still the model of step {}. "
    "Run stage 3 again to finish it."
)


class Experiment:
    """`folder` is exp/TAG, or exp/TAG/tests/NAME for the same model on a named test set."""

    def __init__(self, folder: Path) -> None:
        #: Where stages 4 and 5 write.
        self.results = folder
        self.test_name = folder.name if (folder / TEST_RECORD).exists() else None
        self.folder = folder = folder.parents[1] if self.test_name else folder
        self.tests = folder / "tests"
        self.model = folder / "model.pt"
        self.checkpoints = folder / "checkpoints"
        self.snapshots = folder / "snapshots"
        self.curves = folder / "tensorboard"
        self.enhanced = self.results / "enhanced"
        self.config = folder / "config.yaml"
        #: The settings of the last call, which may not have come to train.
        self.settled = folder / ".settings.yaml"
        self._identity = folder / "identity.json"
        self._summary = folder / "training.json"
        #: There while a finished model is being trained further.
        self._unfinished = folder / ".unfinished"

    @property
    def has_started(self) -> bool:
        return self.model.exists() or any(self.checkpoints.glob("*.pt"))

    @property
    def is_trained(self) -> bool:
        return self.has_model and not self._unfinished.exists()

    @property
    def has_model(self) -> bool:
        """Whether some training has finished, though a longer one may have begun since."""
        return self.model.exists() and self._summary.exists()

    def summary(self) -> dict[str, Any]:
        if not self.has_model:
            raise PulseError(f"{self.model}: missing, or still in training; run stage 3 first")
        summary = read_json(self._summary)
        if self._unfinished.exists():
            summary["warnings"].append(_UNFINISHED.format(summary["selected_step"]))
        return summary

    def model_digest(self) -> str:
        self.summary()
        return hashlib.sha256(self.model.read_bytes()).hexdigest()

    def init_model(self, digest: str) -> Path:
        """Its own copy of the model that it starts from."""
        return self.folder / "init" / f"{digest}.pt"

    def settings_as_begun(self) -> dict[str, Any]:
        """Empty if training has not begun."""
        return self._record.get("settings", {})

    def later_keys(self) -> list[str]:
        """The package's keys that did not yet exist when training began."""
        from pulse.config.parsing import read_yaml

        if not (record := self._record):
            return []
        # The identity leaves out the keys that may change, and the YAML those that nothing reads.
        known = {*record["settings"], *(read_yaml(self.config) if self.config.exists() else ())}
        known -= set(record.get("later_keys", ()))
        return [key for key in setting_fields() if key not in known]

    @property
    def _record(self) -> dict[str, Any]:
        return read_json(self._identity) if self.has_started and self._identity.exists() else {}

    def needs_training(self, settings: Settings, dump: Path) -> bool:
        """Whether there is training left to do. Raises if this is another experiment's tag."""
        wanted = _identity(settings, dump)
        if not (saved := self._record):
            return True
        # Keys that came after the experiment had their defaults in it.
        keys = setting_fields(settings.method.method, settings.net.net)
        before = {name: key.default for name, key in keys.items()} | saved["settings"]
        now = {k: v for k, v in wanted["settings"].items() if k not in settings.unread_keys}
        lengths = [name for name in now if keys[name].metadata["is_length"]]
        differences = [
            f"{key} was {before[key]} and is now {value}"
            for key, value in now.items()
            if value != before[key] and not (key in lengths and _is_longer(key, value, before[key]))
        ]
        differences += [
            f"{name} in config/tuning.py was {value} and is now {wanted['tuning'][name]}"
            for name, value in saved.get("tuning", {}).items()
            if wanted["tuning"].get(name, value) != value
        ]
        changed = [
            name for name, digest in wanted["data"].items() if saved["data"].get(name) != digest
        ]
        if changed:
            differences.append(f"the data differ in {', '.join(changed)}")
        if differences:
            raise PulseError(
                f"{self.folder}: holds another experiment ({'; '.join(differences)}); "
                "use a new --tag, or delete the folder"
            )
        lengthened = any(now[key] != before[key] for key in lengths)
        is_damaged = _is_damaged(self.model)
        if (lengthened or is_damaged) and not any(self.checkpoints.glob("*.pt")):
            task = f"the damaged {self.model.name} cannot be rebuilt" if is_damaged else None
            raise PulseError(
                f"{self.checkpoints}: gone, so {task or 'training cannot go on'}; use a new --tag"
            )
        return lengthened or is_damaged or not self.is_trained

    def begin_training(self, settings: Settings, dump: Path) -> None:
        # Stages 4 and 5 read no YAML, and need not wait for its libraries.
        from pulse.config.parsing import write_yaml

        if _is_damaged(self.model):
            logger.warning("%s: damaged, so it is rebuilt from its checkpoint", self.model)
        if self._summary.exists():
            self._unfinished.touch()
        write_json(self._identity, _identity(settings, dump) | {"later_keys": self.later_keys()})
        write_yaml(self.config, settings)

    def finish_training(self, summary: dict[str, Any]) -> None:
        write_json(self._summary, summary)
        self._unfinished.unlink(missing_ok=True)

    def training_lock(self) -> AbstractContextManager[None]:
        refusal = f"{self.folder}: another job is training here; wait, or stop it"
        return exclusive(self.folder / ".train.lock", refusal)


def _identity(settings: Settings, dump: Path) -> dict[str, Any]:
    require_stage(dump, 2)
    contents = read_json(dump / "dump.json")
    if contents["stft"] != as_stored(settings.stft) or contents["clips"] != as_stored(
        settings.clips
    ):
        raise PulseError(f"{dump}: made with other clip or STFT settings; run stages 1 and 2 first")
    data = {name: contents["digests"][name]["audio"] for name in TRAINING_SETS}
    if settings.uses_references:
        data["the clean references"] = contents["digests"]["train_noisy"]["clean"]
    # What the bound did, if anything, shows in the data.
    free = {*asdict(settings.run), "max_clips"}
    entry = METHODS.get(settings.method.method)
    return {
        "settings": {key: value for key, value in settings.flat().items() if key not in free},
        "tuning": asdict(entry.tuning) if entry and entry.tuning else {},
        "data": data,
    }


def _is_damaged(model: Path) -> bool:
    """A model file is a zip archive, whose checksums need no torch."""
    try:
        with zipfile.ZipFile(model) as archive:
            return archive.testzip() is not None
    except FileNotFoundError:
        return False
    except (zipfile.BadZipFile, NotImplementedError, EOFError, ValueError):
        return True


def _is_longer(key: str, now: Any, before: Any) -> bool:
    if key == "max_steps":
        return (now or math.inf) > (before or math.inf)
    return now > before > 0
