"""`--init-model`: the model that training starts from, and the settings that come with it."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pulse.config.keys import METHODS, NETS, load_part
from pulse.config.settings import Settings
from pulse.errors import PulseError

if TYPE_CHECKING:
    from pulse.nets import MaskNet

#: Keys of a net that say how it is trained, and not what its weights mean.
_OF_TRAINING = ("init", "dropout", "channel_dropout", "patches")
#: A YAML for each kind of net.
_CONFS = {
    "compact": "default",
    "gated": "extraction",
    "causal": "pulse_live",
    "paper": "pulse_cpu",
    "paper_3x3": "mixit",
    "narrowband": "pulse_narrowband",
}


class InitModel:
    """Reading one imports torch, but no net that the file names."""

    def __init__(self, path: Path) -> None:
        from pulse.inference.model import FORMAT, FORMAT_VERSION
        from pulse.io.tensors import TensorFile

        file = TensorFile(path, FORMAT)
        content, checksum = file.content(FORMAT_VERSION), hashlib.sha256()
        try:
            self.path, self._weights, self._outputs = path, content["weights"], content["outputs"]
            for name, tensor in sorted(self._weights.items()):
                checksum.update(name.encode() + tensor.numpy().tobytes())
            #: Its own, with the digest of its weights as `init_digest`.
            self.settings = Settings.from_flat(
                content["settings"] | {"init_digest": checksum.hexdigest()[:16]}
            )
        except (KeyError, TypeError, AttributeError) as error:
            raise file.damaged() from error

    def load_into(self, net: "MaskNet") -> None:
        from pulse.nets.transfer import transfer

        try:
            transfer(self._weights, self._outputs, net)
        except PulseError as error:
            raise PulseError(f"{self.path}: does not fit the net to be trained: {error}") from error

    def check(self, settings: Settings) -> None:
        """Raise now what stage 3 would."""
        from pulse.nets import build_net

        method = METHODS.get(settings.method.method)
        self.load_into(build_net(settings, method.outputs if method else self._outputs))


def inherited(
    model: Settings, asked: Settings, flags: Mapping[str, Any], source: Path
) -> dict[str, Any]:
    """The keys that `model` sets in place of the YAML. Raises if its net or a flag disagrees."""
    net, values = asked.net.net, model.flat()
    if (theirs := model.net.net) != net and (theirs, net) != ("compact", "gated"):
        if theirs in _CONFS:
            cure = f"use a YAML that has that net, such as {_CONFS[theirs]}.yaml"
        else:
            cure = f"if you trust its code, which importing runs, set 'net: {theirs}'"
        raise PulseError(f"{source}: its net is {theirs}, and the settings ask for {net}; {cure}")
    of_net = NETS[net].keys if net in NETS else [key.name for key in fields(load_part("net", net))]
    keys = ("init_digest", "sample_rate", *asdict(model.stft), *of_net)
    taken = {key: values[key] for key in keys if key in values and key not in _OF_TRAINING}
    rate, n_fft = model.clips.sample_rate, model.stft.n_fft
    taken["frame_seconds"] = n_fft / rate
    flags = {key: value for key, value in flags.items() if key in taken and value != "auto"}
    # A length in seconds is rounded to a frame, and 0 leaves it open.
    if (samples := flags.get("frame_seconds", 0) * rate) == 0 or abs(samples - n_fft) <= 32:
        flags.pop("frame_seconds", None)
    for key, value in flags.items():
        if value != taken[key]:
            raise PulseError(
                f"{source}: was trained with {key} {taken[key]}, and cannot be adapted with "
                f"{value}; leave {key} unset"
            )
    return taken
