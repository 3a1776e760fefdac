"""What training and enhancing need of any net."""

from torch import Tensor, nn

from pulse.config.keys import Part
from pulse.config.settings import Settings
from pulse.errors import PulseError
from pulse.nets.window import STATISTICS_REACH

ALL_FRAMES = slice(None)


class MaskNet(nn.Module):
    """Scores each time-frequency bin. As in the paper, a positive score means noise.

    The soft mask is `sigmoid(-score)`, and the binary mask is `score < 0`.
    """

    #: Scores for each bin. The first is the signal's.
    outputs: int
    #: Frames to each side that `score` looks at.
    reach: int
    #: Frames that a CPU should be given at once.
    frames_at_once: int

    @property
    def context_frames(self) -> int:
        """Frames to each side that can affect a score."""
        return STATISTICS_REACH + self.reach

    def last_layer(self) -> nn.Module:
        """The layer that gives the scores, which Muon leaves to Adam. By default, `head`."""
        if not isinstance(head := getattr(self, "head", None), nn.Module):
            raise PulseError(
                f"{type(self).__name__}: 'optimizer: muon' has to know the last layer; "
                "call it head, or define last_layer()"
            )
        return head

    def features(self, magnitude: Tensor, frames: slice = ALL_FRAMES) -> Tensor:
        """(batch, frames, bins) -> (batch, chosen frames, ...). Has no weights."""
        raise NotImplementedError

    def score(self, features: Tensor) -> Tensor:
        """Features -> (batch, outputs, frames, bins)."""
        raise NotImplementedError

    def forward(self, magnitude: Tensor) -> Tensor:
        """STFT magnitudes (batch, frames, bins) -> scores (batch, outputs, frames, bins)."""
        return self.score(self.features(magnitude))


class Architecture(Part):
    """What `net:` names in a YAML: how to build a kind of net."""

    kind = "net"

    def build(self, settings: Settings, outputs: int) -> MaskNet:
        raise NotImplementedError

    def collapse_cause(self) -> str | None:
        """Why a net with these keys is likely to give a constant mask, if it is."""
        return None
