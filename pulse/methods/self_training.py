"""Self-training: a teacher labels the noisy clips, and then the student's average takes over."""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from pulse.config.keys import SelfTrainingKeys
from pulse.config.settings import Settings
from pulse.config.tuning import TUNING
from pulse.data.features import FeatureSet, TrainingData
from pulse.data.sampling import mean_power, unit_power
from pulse.dsp.masking import SOFT
from pulse.methods.base import Report, TargetedPhase, helper_settings, local_net
from pulse.methods.checks import Probe
from pulse.methods.pu import PuPhase
from pulse.nets import MaskNet, build_net

#: From magnitudes (batch, frames, bins) to a mask of that shape.
MaskFunction = Callable[[Tensor], Tensor]
# One or two in a hundred are suspect even in a folder with no signal.
_SUSPECTS_WORTH_A_WARNING = 0.05
# A shorter run ends before it has learnt the hard noises.
_STEPS_WORTH_A_WARNING = 1000
_CLIPS_NAMED = 5


class Teacher(PuPhase):
    name = "teacher"
    least_auto_prior = 0.0


def plan_teacher(
    settings: Settings, data: TrainingData, probe: Probe | None
) -> tuple[list[Teacher], MaskFunction]:
    """The teacher, if it needs training, and the mask that makes the first targets."""
    keys = settings.of(SelfTrainingKeys)
    if keys.teacher == "filter":
        return [], wiener_mask
    net = local_net(settings)
    own = helper_settings(settings, keys.teacher_steps)
    own = own.changed(pu_loss="logistic", risk="nnpu", prior_warmup=0.0)
    return [Teacher(net, own, data, probe)], soft_mask(net)


def soft_mask(net: MaskNet) -> MaskFunction:
    return lambda magnitude: SOFT.mask(net.eval()(magnitude)[:, 0])


def wiener_mask(magnitude: Tensor) -> Tensor:
    """A filter with no training: it takes each bin's 30th percentile as its noise floor."""
    power = magnitude.square()
    # For Gaussian noise, that percentile is -ln(0.7) of the mean power.
    noise = power.quantile(0.3, dim=1, keepdim=True) / -np.log(0.7)
    smooth = torch.nn.functional.avg_pool2d(power, 3, 1, 1, count_include_pad=False)
    return (1 - 1.5 * noise / smooth.clamp_min(1e-30)).clamp_min(0)


def uncertainty(mask: np.ndarray, magnitude: np.ndarray) -> float:
    """The error that a Wiener filter with this mask expects, over the power that it keeps."""
    kept = mask * magnitude
    return float(np.vdot(kept, magnitude - kept) / (np.vdot(kept, kept) + 1e-30))


class SelfTraining(TargetedPhase):
    """A student that learns in rounds. Each round's targets come from a fixed labeller."""

    name = "student"
    averaged_steps, screen_patience = TUNING.averaged_steps, TUNING.screen_patience
    #: How often the student has taken over the labelling.
    round: Tensor

    def __init__(self, first_mask: MaskFunction, settings: Settings, data: TrainingData) -> None:
        super().__init__(build_net(settings), settings, data)
        keys = settings.of(SelfTrainingKeys)
        self.average = copy.deepcopy(self.net).requires_grad_(False)
        self.labeller = copy.deepcopy(self.average)
        self.register_buffer("round", torch.tensor(0))
        self.screen = (
            NoiseScreen(data.noise, self.steps, self.screen_patience) if keys.screen_noise else None
        )
        self._first_mask = first_mask
        # A fixed number of rounds, however long the run, bounds how far targets can erode.
        shares = np.linspace(TUNING.first_relabelling, TUNING.last_relabelling, keys.rounds - 1)
        self._relabel_at = (shares * self.steps).astype(int)

    @property
    def labelling_mask(self) -> MaskFunction:
        return soft_mask(self.labeller) if self.round else self._first_mask

    def is_round_over(self, step: int) -> bool:
        # A finished run that is made longer has had more rounds than its new schedule by then.
        return step in self._relabel_at or self._rounds_due(step) > int(self.round)

    def begin_round(self, step: int) -> None:
        self.background.wait()
        self.labeller.load_state_dict(self.average.state_dict())
        self.round.fill_(max(self._rounds_due(step), int(self.round) + 1))

    def _rounds_due(self, step: int) -> int:
        return int((self._relabel_at <= step).sum())

    def next_change(self, step: int) -> int:
        return int(min(self._relabel_at[self._relabel_at > step], default=self.steps))

    @torch.no_grad()
    def after_step(self, step: int) -> None:
        share = 1 / min(self.averaged_steps, 1 + step / 5)
        for average, current in zip(self.average.parameters(), self.net.parameters(), strict=True):
            average.lerp_(current, share)
        for kept, statistics in zip(self.average.buffers(), self.net.buffers(), strict=True):
            kept.copy_(statistics)
        if self.screen:
            mask_of = partial(self.mask, soft_mask(self.average))
            self.background.start(partial(self.screen.score, step, mask_of))

    @torch.no_grad()
    def masks(self, mask_of: MaskFunction, magnitudes: np.ndarray) -> np.ndarray:
        """Both are (batch, frames, bins)."""
        with self.autocast():
            return mask_of(torch.from_numpy(magnitudes).to(self.device)).float().cpu().numpy()

    def mask(self, mask_of: MaskFunction, magnitude: np.ndarray) -> np.ndarray:
        return self.masks(mask_of, magnitude[None])[0]

    def train(self, mode: bool = True) -> "SelfTraining":
        # The screen may be running the average on another thread, with no dropout.
        self.training = mode
        for child in self.children():
            child.train(mode and child is not self.average)
        return self

    @property
    def result(self) -> MaskNet:
        return self.average

    def is_set_aside(self, noise_clips: np.ndarray) -> np.ndarray:
        """Which of these suspect clips the last steps left out of the remixes."""
        raise NotImplementedError

    def report(self) -> Report:
        return Report(self.screen.warnings(self.is_set_aside) if self.screen else [])


class NoiseScreen(nn.Module):
    """Finds the noise-only clips that hold the wanted sound.

    A student learns to remove even hard noises, but not a sound that is also its target. So a
    noise clip of which it still keeps much, well into training, probably has signal in it.
    """

    #: The share of each clip's energy that the student kept when it last scored it.
    kept: Tensor

    def __init__(self, noise: FeatureSet, steps: int, patience: int = 1) -> None:
        super().__init__()
        self.register_buffer("kept", torch.zeros(len(noise)))
        self._noise, self._steps = noise, steps
        self._start = patience * max(TUNING.screen_earliest_step, int(TUNING.screen_start * steps))
        needed = TUNING.screen_sweeps * len(noise) / max(1, steps - self._start)
        self._clips_a_step = min(TUNING.screen_clips_a_step, needed)

    def score(self, step: int, mask_of: Callable[[np.ndarray], np.ndarray]) -> None:
        """Do this step's part of the sweep."""
        first, stop = (int(max(0, s - self._start) * self._clips_a_step) for s in (step, step + 1))
        for position in range(first, stop):
            index = position % len(self._noise)
            magnitude = np.abs(unit_power(self._noise.spectrum(index)))
            self.kept[index] = mean_power(mask_of(magnitude) * magnitude)

    def suspects(self) -> np.ndarray:
        """Indices of clips, the most suspect first."""
        kept = self.kept.cpu().numpy()
        found = np.flatnonzero(kept > TUNING.suspect_energy)
        most = int(TUNING.most_suspects * len(kept))
        return found[np.argsort(-kept[found], kind="stable")][:most]

    def warnings(self, is_set_aside: Callable[[np.ndarray], np.ndarray]) -> list[str]:
        suspects, total = self.suspects(), len(self._noise)
        are_few = len(suspects) < max(2, _SUSPECTS_WORTH_A_WARNING * total)
        if are_few or self._steps < _STEPS_WORTH_A_WARNING:
            return []
        count = int(is_set_aside(suspects).sum())
        done = f"set {count} of them aside" if count else "ended too soon to set them aside"
        names = "; ".join(self._noise.place(index) for index in suspects[:_CLIPS_NAMED])
        return [
            f"{len(suspects)} of the {total} noise-only clips seem to hold the sound you want, "
            f"and training {done}. Listen to the clearest cases: {names}. If the sound is there, "
            "take such stretches out of the noise, given or found, and train again."
        ]
