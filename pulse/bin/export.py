"""Write a model as one ONNX graph, from audio of any length to enhanced audio.

If OUT ends in .pt, write the model itself anew, so that an older one too enhances without torch.
"""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.config.values import output_path
from pulse.errors import PulseError
from pulse.inference.outputs import check_folder
from pulse.io.files import set_aside


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, required=True, help="exp/TAG/model.pt")
    parser.add_argument("out", type=output_path, metavar="OUT", help="NAME.onnx or NAME.pt")
    parser.add_argument("--mask", choices=("soft", "binary"), help="by default, the model's own")
    parser.add_argument("--net", metavar="MODULE:CLASS", help="allow the import of your own net")


def run(options: Namespace) -> None:
    if os.path.realpath(options.out) == os.path.realpath(options.model):
        raise PulseError(f"{options.out}: is the model itself; name another file")
    if options.out.is_dir():
        raise PulseError(f"{options.out}: is a folder; name a file, such as model.onnx")
    check_folder(options.out.parent)
    is_update = options.out.suffix.lower() == ".pt"
    if is_update and (options.mask or options.net):
        raise PulseError(f"{options.out}: --mask and --net are for ONNX; name a .onnx file")
    from pulse.inference.model import Model, require_torch

    model = Model.load(options.model, own_net=options.net)
    require_torch(f"{options.model}: exporting needs torch")
    from pulse.inference.onnx_export import export_onnx

    set_aside(options.out)
    if not is_update:
        export_onnx(model, options.out, options.mask)
        print(f"Wrote {options.out}, for float32 (channels, samples) at {model.sample_rate} Hz")
    elif model.save(options.out):
        print(f"Wrote {options.out}, which enhances without torch")
    else:
        raise PulseError(f"{options.out}: was written, but still needs torch")
