"""Target sound extraction from tags: keep one class, and remove the rest of the corpus.

The tags say which clips hold the class, and a mask says which bins hold sound. So a tagger learns
from the clips' tags in which frames the class sounds (multiple-instance learning), and gates the
masks of the default's self-training. Its noise is the rest of the corpus.
"""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor
from torch.nn import functional

from pulse.config.keys import ExtractionKeys
from pulse.config.settings import Settings
from pulse.config.tuning import TUNING
from pulse.data.augment import smooth_curve
from pulse.data.features import FeatureSet, TrainingData
from pulse.dsp.masking import SOFT
from pulse.methods import open_remix
from pulse.methods.base import ClipPhase, Method, helper_settings
from pulse.methods.checks import Probe
from pulse.methods.self_training import MaskFunction, plan_teacher
from pulse.nets.gated import BANDS, GatedNet, Tagger, gated
from pulse.training.phase import Example


class Extraction(Method):
    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        tagging = Tagging(settings, data)
        # Other classes make the folders seem alike to the probe, so the student judges that.
        probe = Probe(settings, data, warns=False)
        teacher, teacher_mask = plan_teacher(settings, data, probe)

        def first_mask(magnitude: Tensor) -> Tensor:
            scores = -teacher_mask(magnitude)[:, None].logit(1e-6)
            return SOFT.mask(gated(scores, tagging.net.eval()(magnitude))[:, 1])

        student = Extractor(first_mask, lambda: tagging.net, settings, data, probe.doubts)
        return [tagging, probe, *teacher, student]


class Tagging(ClipPhase):
    """The first class is the target. The corpus's other tags teach what tells sounds apart."""

    name = "tagger"
    net: Tagger
    works_ahead = True

    def __init__(self, settings: Settings, data: TrainingData) -> None:
        counts = Counter(
            tag for clips in (data.noisy, data.noise) for tags in clips.tags for tag in tags
        )
        common = sorted(counts, key=lambda tag: (-counts[tag], tag))[: TUNING.most_other_tags]
        self._classes = [tag for tag in common if counts[tag] >= TUNING.fewest_tagged_clips]
        own = helper_settings(settings, settings.of(ExtractionKeys).tagger_steps)
        own = own.changed(batch_size=16, crop_frames=0, precision=settings.train.precision)
        super().__init__(Tagger(settings.stft.bins, 1 + len(self._classes)), own, data)
        self._filterbank = self.net.filterbank.numpy().copy()

    def example(self, number: int) -> Example:
        """The power in each band of one clip, or of two mixed, and their classes."""
        rng, noise = self.draw.rng(number), self.data.noise
        is_target = rng.random() < TUNING.tagged_target_share
        power, classes = self._clip(self.data.noisy if is_target else noise, rng)
        if rng.random() < TUNING.tagger_mix_share:
            other, others = self._clip(noise, rng)
            power, classes = power + other * 10 ** rng.uniform(-1.5, 0.5), classes | others
        return power.astype(np.float32), classes.astype(np.float32)

    def _clip(self, clips: FeatureSet, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        index = int(rng.integers(len(clips)))
        spectrum = clips.spectrum(index)
        power = (np.square(spectrum.real) + np.square(spectrum.imag)) @ self._filterbank
        # A little faster or slower, higher or lower, and through another microphone.
        frames = np.arange(0, len(power), TUNING.most_tagger_speed ** rng.uniform(-1, 1))
        power = self.draw.at_clip_length(power[frames.astype(int)], rng)
        bands = (np.arange(BANDS) + rng.integers(-3, 4)).clip(0, BANDS - 1)
        power = power[:, bands] * 10 ** (0.4 * smooth_curve(BANDS, 6, rng))
        # By the level of most bands, which rumble does not set.
        power /= np.quantile(power.mean(0), 0.75) + 1e-30
        tags = clips.tags[index]
        return power, np.array([clips is self.data.noisy, *(c in tags for c in self._classes)])

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        power, classes = batch
        frames = self.score(self.net.band_features(power))[..., 0].sigmoid()
        # Linear softmax pooling (Wang et al. 2019): in a tagged clip, weak frames are pushed down.
        clips = (frames.square().sum(2) / (frames.sum(2) + 1e-6)).clamp(1e-6, 1 - 1e-6)
        losses = functional.binary_cross_entropy(clips, classes, reduction="none")
        return (losses.sum(1) + TUNING.extra_target_weight * losses[:, 0]).mean().unsqueeze(0)


class Extractor(open_remix.OpenStudent):
    net: GatedNet
    average: GatedNet
    # The residuals may hold the calls that the gate missed.
    skipped = (open_remix.residual_noise,)

    def __init__(
        self,
        first_mask: MaskFunction,
        tagger: Callable[[], Tagger],
        settings: Settings,
        data: TrainingData,
        doubts: Callable[[], list[str]],
    ) -> None:
        super().__init__(first_mask, settings, data, doubts)
        # A function, since the tagger itself would become part of this phase's checkpoint.
        self._tagger = tagger

    @property
    def labelling_mask(self) -> MaskFunction:
        """Strictly gated, since the tagger knows the training clips."""
        if not self.round:
            return self._first_mask
        return lambda magnitude: SOFT.mask(self.labeller.eval()(magnitude)[:, 1])

    def before_step(self, step: int) -> None:
        if not step:
            for net in (self.net, self.average):
                net.tagger.copy_first_class(self._tagger())
        super().before_step(step)
