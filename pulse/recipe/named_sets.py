"""More test sets for a trained model, each under a name of its own in exp/TAG/tests/."""

import logging
import shutil
from dataclasses import dataclass
from pathlib import Path

from pulse.config.settings import Settings
from pulse.errors import PulseError, did_you_mean
from pulse.io.files import read_json, write_json
from pulse.recipe.experiment import TEST_RECORD, Experiment
from pulse.recipe.layout import DATA_RECORDS, Places
from pulse.recipe.source_stage import adopt_sources

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class NamedSet:
    """`settings` are those that the model was trained with, and `store` is the recipe's data/."""

    store: Path
    experiment: Experiment
    name: str
    settings: Settings

    def adopt(self, staging: Path, max_bad_share: float) -> None:
        """As the end of stage 0, for data directories that are only `test_*`."""
        self._record(adopt_sources(staging, self.store, max_bad_share, self.settings))
        shutil.rmtree(staging)

    def locate(self, or_own: bool = False) -> Places:
        """With `or_own`, a new name stands for the test set that came with the training data."""
        if or_own and not self._file.exists():
            logger.info("No audio was given, so '%s' is the tag's own test set", self.name)
            self._record(self._own_data)
        if not self._file.exists():
            names = [path.parent.name for path in self.experiment.tests.glob(f"*/{TEST_RECORD}")]
            hint = did_you_mean(self.name, names) or "; give its audio as --test-noisy"
            raise PulseError(f"{self.experiment.folder}: has no test set '{self.name}'{hint}")
        if not (data := self.store / read_json(self._file)["data"]).is_dir():
            raise PulseError(f"{data}: gone; give the audio of '{self.name}' as --test-noisy")
        return Places.of(data, self.settings)

    def _record(self, data: Path) -> None:
        training = Places.of(self._own_data, self.settings).clips
        write_json(self._file, {"data": data.name, "training_clips": training.name})

    @property
    def _file(self) -> Path:
        return self.experiment.tests / self.name / TEST_RECORD

    @property
    def _own_data(self) -> Path:
        record = self.experiment.folder / DATA_RECORDS[0]
        return self.store / (read_json(record)["data"] if record.exists() else "unknown")


def training_clips(clips: Path, experiment: Experiment) -> Path:
    """Where the model's own clips are or were, given those of the set that it is tested on."""
    if not experiment.test_name:
        return clips
    return clips.with_name(read_json(experiment.results / TEST_RECORD)["training_clips"])
