"""A small net that has heard only the noise folder, and keeps whatever is unlike it."""

from pulse.config.settings import Settings
from pulse.data.augment import remix
from pulse.data.features import TrainingData
from pulse.data.sounds import drawn_sound
from pulse.inference.model import WITNESS, witness_net
from pulse.phases.clip_phase import Report
from pulse.phases.cropped import CroppedPhase
from pulse.phases.paired import helper_settings
from pulse.training.phase import Example

WITNESS_STEPS = 500


class Witness(CroppedPhase):
    """It learns to recover made-up sounds from the noise. The model carries it."""

    name = "witness"

    def __init__(self, settings: Settings, data: TrainingData) -> None:
        plain = helper_settings(settings, WITNESS_STEPS).changed(
            signal_loss="log_error", crop_frames=24
        )
        super().__init__(witness_net(settings.stft.bins), plain, data)

    def example(self, number: int) -> Example:
        rng, frames = self.draw.rng(number), self.context_frames
        noise = self.data.noise.spectrum(self.draw.index(self.data.noise, number))
        sound = drawn_sound(self.plan.seed, number, frames, self.settings.stft, rng)
        return self.cropped(*remix(sound, noise, frames, rng), rng)

    def report(self) -> Report:
        weights = self.net.state_dict()
        return Report(tensors={WITNESS + name: tensor for name, tensor in weights.items()})
