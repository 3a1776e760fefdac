"""A PU teacher, then self-training on remixes, after RemixIT (Tzinis et al. 2022)."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pulse.config.settings import Settings
from pulse.config.values import boolean, choice, integer, setting
from pulse.data.features import TrainingData
from pulse.data.sampling import mean_power, shuffled_index
from pulse.methods.pu import Pu, PuPhase
from pulse.nets import CompactNet, MaskNet, build_net
from pulse.phases.clip_phase import ClipPhase, Report
from pulse.phases.paired import helper_settings
from pulse.phases.screening import NoiseScreen
from pulse.phases.targeted import TargetedPhase
from pulse.training.phase import Example

# The student first relabels when it has caught up with the teacher, and last well before the end.
_FIRST_RELABELLING, _LAST_RELABELLING = 0.2, 0.85
_AVERAGED_STEPS = 25
# Masks are computed for a pool of clips at a time, so that neither their memory nor their
# cost grows with the corpus.
_POOL_CLIPS, _USES_OF_A_MASK = 768, 12
# A Wiener mask m leaves m times the signal's power, so each round would erode the last.
# Its square root leaves all of it.
_EXPONENT = 0.55
# Of this many noisy clips, the one whose target is surest makes the example.
_CANDIDATES = 3
# A clip whose target has less of its power than this is taken to hold no signal.
_LEAST_TARGET_SHARE = 0.05

MaskFunction = Callable[[Tensor], Tensor]


class _Label(NamedTuple):
    #: In steps of 1/65535.
    mask: np.ndarray
    #: The error that a Wiener filter with this mask expects, over the power that it keeps.
    doubt: float


class Teacher(PuPhase):
    name = "teacher"


class Student(TargetedPhase):
    name = "student"
    #: How often the student has taken over the labelling.
    round: Tensor

    def __init__(self, first_mask: MaskFunction, settings: Settings, data: TrainingData) -> None:
        super().__init__(build_net(settings), settings, data)
        keys = settings.of(Remix)
        self.average = copy.deepcopy(self.net).requires_grad_(False)
        self.labeller = copy.deepcopy(self.average)
        self.register_buffer("round", torch.tensor(0))
        self.screen = NoiseScreen(data.noise, self.steps) if keys.screen_noise else None
        self._first_mask = first_mask
        self._masks: dict[int, _Label] = {}
        self._pool = -1
        # A fixed number of rounds, however long the run, bounds how far targets can erode.
        shares = np.linspace(_FIRST_RELABELLING, _LAST_RELABELLING, keys.rounds - 1)
        self._relabel_at = (shares * self.steps).astype(int)

    @property
    def result(self) -> MaskNet:
        return self.average

    def before_step(self, step: int) -> None:
        if (due := int((self._relabel_at <= step).sum())) > self.round:
            self.labeller.load_state_dict(self.average.state_dict())
            self.round.fill_(due)
            self._masks.clear()

    @torch.no_grad()
    def after_step(self, step: int) -> None:
        share = 1 / min(_AVERAGED_STEPS, 1 + step / 5)
        for average, current in zip(self.average.parameters(), self.net.parameters(), strict=True):
            average.lerp_(current, share)
        for kept, statistics in zip(self.average.buffers(), self.net.buffers(), strict=True):
            kept.copy_(statistics)
        if self.screen:
            self.screen.listen(step, partial(self._mask, soft_mask(self.average)))

    def report(self) -> Report:
        return Report(self.screen.warnings() if self.screen else [])

    def noise_clip(self, index: int, rng: np.random.Generator) -> np.ndarray:
        return self.data.noise.spectrum(self.screen.trusted(index, rng) if self.screen else index)

    def example(self, number: int) -> Example:
        index = min(self._candidates(number), key=lambda index: self._label(index).doubt)
        noisy = self.data.noisy.spectrum(index)
        target = noisy * (self._label(index).mask * np.float32(1 / 65535))
        return self.with_noise(target, number, _LEAST_TARGET_SHARE * mean_power(noisy))

    def _candidates(self, number: int) -> list[int]:
        size = min(_POOL_CLIPS, len(self.data.noisy))
        pool = number // (size * _USES_OF_A_MASK)
        if pool != self._pool and size < len(self.data.noisy):
            self._masks.clear()
        self._pool = pool
        draws = range(number * _CANDIDATES, (number + 1) * _CANDIDATES)
        members = (shuffled_index(self.plan.seed, "pool", size, draw) for draw in draws)
        return [self.draw.index(self.data.noisy, pool * size + member) for member in members]

    def _label(self, index: int) -> _Label:
        if index not in self._masks:
            magnitude = np.abs(self.data.noisy.spectrum(index))
            mask_of = soft_mask(self.labeller) if self.round else self._first_mask
            mask = self._mask(mask_of, magnitude)
            kept = mask * magnitude
            doubt = float(np.vdot(kept, magnitude - kept) / (np.vdot(kept, kept) + 1e-30))
            mask = mask**_EXPONENT if self.round else mask
            self._masks[index] = _Label((mask * 65535).astype(np.uint16), doubt)
        return self._masks[index]

    @torch.no_grad()
    def _mask(self, mask_of: MaskFunction, magnitude: np.ndarray) -> np.ndarray:
        return mask_of(torch.from_numpy(magnitude)[None].to(self.device))[0].cpu().numpy()


def soft_mask(net: MaskNet) -> MaskFunction:
    return lambda magnitude: (-net.eval()(magnitude)[:, 0]).sigmoid()


def wiener_mask(magnitude: Tensor) -> Tensor:
    """A filter with no training: it takes each bin's 30th percentile as its noise floor."""
    power = magnitude.square()
    # For Gaussian noise, that percentile is -ln(0.7) of the mean power.
    noise = power.quantile(0.3, dim=1, keepdim=True) / -np.log(0.7)
    smooth = torch.nn.functional.avg_pool2d(power, 3, 1, 1, count_include_pad=False)
    return (1 - 1.5 * noise / smooth.clamp_min(1e-30)).clamp_min(0)


class Remix(Pu):
    teacher: str = setting("pu", choice("pu", "filter"), "remix: source of the first targets")
    teacher_steps: int = setting(150, integer(1), "remix: steps for the PU teacher", is_length=True)
    rounds: int = setting(8, integer(1), "remix: sets of targets, the teacher's included")
    screen_noise: bool = setting(
        False, boolean, "remix: set aside noise-only clips that seem to hold the wanted sound"
    )

    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        if self.teacher == "filter":
            return [Student(wiener_mask, settings, data)]
        probe = self.plan_probe(settings, data)
        net = CompactNet(settings.stft.bins, local=True)
        plain = helper_settings(settings, self.teacher_steps)
        teacher = Teacher(net, plain.changed(pu_loss="logistic", risk="nnpu"), data, probe)
        return [*probe, teacher, Student(soft_mask(net), settings, data)]
