"""One experiment's way through the stages, below an explicit root."""

import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from pulse.config.settings import NO_MODEL, Settings
from pulse.errors import PulseError
from pulse.io.digests import digest
from pulse.io.locks import exclusive
from pulse.recipe.cut_stage import Cut
from pulse.recipe.dump_stage import Dump
from pulse.recipe.enhance_stage import EnhanceSet
from pulse.recipe.experiment import Experiment
from pulse.recipe.layout import DataRequest, Places, fitted_to_data, scale_of
from pulse.recipe.source_stage import adopt_sources, show_found_noise

logger = logging.getLogger(__name__)
MAX_BAD_SHARE = 0.1
_LOST_BAND = (
    "The starting model works at %d Hz, so all sound above %g kHz will be removed, and these "
    "recordings suit %d Hz. If your sound lies there, train without --init-model."
)


@dataclass(frozen=True)
class Pipeline:
    """`root` holds data/ and dump/. `data_options` are run.sh's, each as `name=value`."""

    root: Path
    experiment: Experiment
    settings: Settings
    data_options: Sequence[str] = ()

    @contextmanager
    def opened(self) -> Iterator[Path]:
        """Lock the experiment, and yield an empty place for stage 0's data directories."""
        folder = self.experiment.folder
        with exclusive(folder / ".lock", f"{folder}: another run is writing here; wait for it"):
            staging = self.root / f"data/.staging-{digest(folder)}"
            shutil.rmtree(staging, ignore_errors=True)
            yield staging

    @property
    def keeps_its_data(self) -> bool:
        """Whether stage 0 has nothing to do, since an earlier call gave the data."""
        return not self.data_options and self._request.is_remembered

    def adopt(self, staging: Path, max_bad_share: float = MAX_BAD_SHARE) -> None:
        """The end of stage 0."""
        if not any(staging.glob("train_*")):
            raise PulseError(
                f"{staging}: holds nothing to learn from; stage 0 must write train_noisy, or "
                "train_clean with train_noise"
            )
        data = adopt_sources(staging, self.root / "data", max_bad_share, self.settings)
        if self.settings.train.init_digest != NO_MODEL:
            if (suited := scale_of(data).rate) > (rate := self.settings.clips.sample_rate):
                logger.warning(_LOST_BAND, rate, rate / 2000, suited)
        elif self.settings.has_auto:
            logger.info("%s", scale_of(data).describe(self.settings))
        show_found_noise(data, self.experiment.folder / "found_noise")
        self._request.publish(data)
        shutil.rmtree(staging)

    def locate(self) -> Places:
        """Find what stage 0 made, and tie the experiment to it."""
        data = self._request.find()
        if data is None or not data.is_dir():
            raise PulseError(
                f"{self.root / 'data'}/: nothing was prepared with these options; run stage 0 first"
            )
        places = Places.of(data, self.settings)
        # Data that a trained experiment would refuse must not become its own.
        with suppress(PulseError):
            if self.experiment.has_started:
                self.experiment.needs_training(fitted_to_data(self.settings, data), places.dump)
            self._request.remember(data)
        return places

    def dump(self) -> Path:
        """Stages 1 and 2, in this process. Returns what stage 3 trains from."""
        places = self.locate()
        Cut(places.data, places.clips, self.settings).run()
        Dump(places.clips, places.dump, fitted_to_data(self.settings, places.data).stft).run()
        return self.locate().dump

    def evaluate(self) -> None:
        """Stages 4 and 5, in this process, with the metrics that suit any sound."""
        from pulse.recipe.score_stage import ScoreSet
        from pulse.scoring.metrics import choose_metrics

        clips = self.locate().clips
        EnhanceSet(clips, self.experiment, options={}).run()
        ScoreSet(clips, self.experiment, choose_metrics(False, "none")).run()

    @property
    def _request(self) -> DataRequest:
        return DataRequest(
            self.root / "data", self.experiment.folder, self.data_options, self.settings
        )
