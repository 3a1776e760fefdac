"""Write a model as one ONNX graph, from audio of any length to enhanced audio."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.config.values import output_path
from pulse.errors import PulseError
from pulse.inference.outputs import check_folder
from pulse.io.files import set_aside


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, required=True, help="exp/TAG/model.pt")
    parser.add_argument("out", type=output_path, metavar="OUT.onnx")
    parser.add_argument("--mask", choices=("soft", "binary"), help="by default, the model's own")
    parser.add_argument("--net", metavar="MODULE:CLASS", help="allow the import of your own net")


def run(options: Namespace) -> None:
    if os.path.realpath(options.out) == os.path.realpath(options.model):
        raise PulseError(f"{options.out}: is the model itself; name another file")
    if options.out.is_dir():
        raise PulseError(f"{options.out}: is a folder; name a file, such as model.onnx")
    check_folder(options.out.parent)
    from pulse.inference.model import Model
    from pulse.inference.onnx_export import export_onnx

    model = Model.load(options.model, own_net=options.net)
    set_aside(options.out)
    export_onnx(model, options.out, options.mask)
    print(f"Wrote {options.out}, for float32 (channels, samples) at {model.sample_rate} Hz")
