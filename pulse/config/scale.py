"""The sample rate and the frame that suit a set of recordings, and the settings that follow."""

import math
from dataclasses import dataclass

from pulse.config.settings import Settings

#: The frame that suits speech and most bird song: in seconds, and in samples at 16 kHz.
USUAL_FRAME, USUAL_SIZE = 0.048, 768
#: The sizes that `n_fft: auto` picks from. Training's cost grows with the size.
FRAME_SIZES = (128, 192, 256, 384, 512, 768, 1024, 1536)
_HOPS_A_CLIP = 50_000 / 384


@dataclass(frozen=True)
class Scale:
    rate: int
    frame_seconds: float
    #: The lowest rate that holds all that was recorded, and the highest rate of the files.
    band_rate: int
    file_rate: int

    def fit(self, settings: Settings) -> Settings:
        """Put numbers in place of `auto`."""
        clips, stft, seconds = settings.clips, settings.stft, settings.seconds
        rate = clips.sample_rate or self.rate
        if seconds.frame_seconds:
            size = min(65_536, 32 * max(1, round(seconds.frame_seconds * rate / 32)))
        else:
            size = min(FRAME_SIZES, key=lambda n: abs(math.log(n / rate / self.frame_seconds)))
        n_fft = stft.n_fft or max(size, 32 * math.ceil(stft.hop_length / 16))
        hop = stft.hop_length or n_fft // 2
        clip = round(seconds.clip_seconds * rate or _HOPS_A_CLIP * n_fft / 2)
        length = clips.clip_samples or min(max(clip, 1000), 10_000_000)
        return settings.changed(sample_rate=rate, n_fft=n_fft, hop_length=hop, clip_samples=length)

    def describe(self, settings: Settings) -> str:
        """What `fit` picks, and why."""
        fitted = self.fit(settings)
        rate, n_fft, clip = fitted.clips.sample_rate, fitted.stft.n_fft, fitted.clips.clip_samples
        if settings.clips.sample_rate:
            why = "as set"
        elif rate < self.band_rate:
            why = f"since the sound is slow and little stands out above {rate / 3000:.2g} kHz"
        elif rate < self.file_rate:
            why = f"since the recordings are empty above {rate / 2000:g} kHz"
        else:
            why = "the recordings' own"
        return (
            f"The model's sample rate is {rate} Hz, {why}. Frames last "
            f"{1000 * n_fft / rate:.3g} ms ({n_fft} samples) and clips {clip / rate:.3g} s. "
            "To choose others, set sample_rate, frame_seconds or clip_seconds."
        )


USUAL_SCALE = Scale(16_000, USUAL_FRAME, 16_000, 16_000)
