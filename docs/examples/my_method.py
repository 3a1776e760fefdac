"""A method in one file: recover a noisy clip from it plus noise of a chosen level."""

from pulse.methods import (
    ClipPhase,
    Example,
    Method,
    Report,
    Settings,
    TargetedPhase,
    TrainingData,
    build_net,
    number,
    setting,
)


class LouderNoise(Method):
    noise_gain: float = setting(2.0, number(0), "factor on the added noise")

    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        return [LouderPhase(build_net(settings), settings, data)]


class LouderPhase(TargetedPhase):
    def example(self, number: int) -> Example:
        rng = self.draw.rng(number)
        noisy = self.draw.clip(self.data.noisy, number, rng)
        noise = self.draw.clip(self.data.noise, number, rng)
        return self.scaled(noisy, self.settings.of(LouderNoise).noise_gain * noise)

    def report(self) -> Report:
        if self.settings.of(LouderNoise).noise_gain < 1:
            return Report(warnings=["A noise_gain below 1 leaves much of the noise in."])
        return Report()
