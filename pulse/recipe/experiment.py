"""An experiment's folder, and whether a command may train in it."""

import hashlib
import math
from contextlib import AbstractContextManager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pulse.config.settings import Settings, setting_fields
from pulse.data.datadir import TRAINING_SETS
from pulse.errors import PulseError
from pulse.io.files import read_json, write_json
from pulse.io.locks import exclusive
from pulse.recipe.stamps import require_stage


class Experiment:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.model = folder / "model.pt"
        self.checkpoints = folder / "checkpoints"
        self.snapshots = folder / "snapshots"
        self.enhanced = folder / "enhanced"
        self.config = folder / "config.yaml"
        self._identity = folder / "identity.json"
        self._summary = folder / "training.json"

    @property
    def has_started(self) -> bool:
        return self.model.exists() or any(self.checkpoints.glob("*.pt"))

    @property
    def is_trained(self) -> bool:
        return self.model.exists() and self._summary.exists()

    def summary(self) -> dict[str, Any]:
        if not self.is_trained:
            raise PulseError(f"{self.model}: missing, or still in training; run stage 3 first")
        return read_json(self._summary)

    def model_digest(self) -> str:
        self.summary()
        return hashlib.sha256(self.model.read_bytes()).hexdigest()

    def needs_training(self, settings: Settings, dump: Path) -> bool:
        """Whether there is training left to do. Raises if this is another experiment's tag."""
        wanted = _identity(settings, dump)
        if not self.has_started or not self._identity.exists():
            return True
        saved = read_json(self._identity)
        # Keys that came after the experiment had their defaults in it.
        keys = setting_fields(settings.method.method, settings.net.net)
        before = {name: key.default for name, key in keys.items()} | saved["settings"]
        lengths = [name for name, key in keys.items() if key.metadata["is_length"]]
        differences = [
            f"{key} was {before[key]} and is now {value}"
            for key, value in wanted["settings"].items()
            if value != before[key] and not (key in lengths and _is_longer(key, value, before[key]))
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
        lengthened = any(wanted["settings"][key] != before[key] for key in lengths)
        if lengthened and not any(self.checkpoints.glob("*.pt")):
            raise PulseError(f"{self.checkpoints}: gone, so training cannot go on; use a new --tag")
        return lengthened or not self.is_trained

    def begin_training(self, settings: Settings, dump: Path) -> None:
        # Stages 4 and 5 read no YAML, and need not wait for its libraries.
        from pulse.config.parsing import write_yaml

        self._summary.unlink(missing_ok=True)
        write_json(self._identity, _identity(settings, dump))
        write_yaml(self.config, settings)

    def finish_training(self, summary: dict[str, Any]) -> None:
        write_json(self._summary, summary)

    def training_lock(self) -> AbstractContextManager[None]:
        refusal = f"{self.folder}: another job is training here; wait, or stop it"
        return exclusive(self.folder / ".train.lock", refusal)


def harm_in_words(summary: dict[str, Any]) -> str:
    return (
        f"Check for harm: {summary['suspect_clips']:.0%} of the noisy clips lose sound that is "
        f"unlike your noise, and {summary['probe_sounds_lost']:.0%} of made-up test sounds are lost"
    )


def _identity(settings: Settings, dump: Path) -> dict[str, Any]:
    require_stage(dump, 2)
    contents = read_json(dump / "dump.json")
    if contents["stft"] != asdict(settings.stft) or contents["clips"] != asdict(settings.clips):
        raise PulseError(f"{dump}: made with other clip or STFT settings; run stages 1 and 2 first")
    data = {name: contents["digests"][name]["audio"] for name in TRAINING_SETS}
    if settings.uses_references:
        data["the clean references"] = contents["digests"]["train_noisy"]["clean"]
    free = asdict(settings.run)
    return {"settings": {k: v for k, v in settings.flat().items() if k not in free}, "data": data}


def _is_longer(key: str, now: Any, before: Any) -> bool:
    if key == "max_steps":
        return (now or math.inf) > (before or math.inf)
    return now > before > 0
