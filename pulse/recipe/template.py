"""Write a new recipe for a user's own recordings."""

import shlex
import shutil
import sys
from pathlib import Path

import pulse
from pulse.errors import PulseError

_PACKAGE = Path(pulse.__file__).parent
#: The released YAMLs, by name.
CONFS = {path.stem: path for path in sorted(_PACKAGE.glob("conf/*.yaml"))}
# setup.py installs the second as the first.
_TEMPLATES = (_PACKAGE / "template", _PACKAGE.parent / "egs/template")
_PATH_SH = """\
# shellcheck shell=bash
# The Python that made this recipe. Change it if that environment moves.
export PULSE_PYTHON={python}
export PATH="$PWD/utils:$PATH"
"""


def write_recipe(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise PulseError(f"{folder}: exists and is not empty; name a new folder")
    template = _TEMPLATES[0] if (_TEMPLATES[0] / "run.sh").exists() else _TEMPLATES[1]
    # By name, since runs in egs/template leave their data there.
    sources = {folder / name: template / name for name in ("run.sh", "cmd.sh", "conf/slurm.conf")}
    sources |= {folder / "utils" / path.name: path for path in template.glob("utils/*")}
    sources |= {folder / "conf" / path.name: path for path in CONFS.values()}
    for target, source in sources.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
        # A wheel does not keep the mode of its data files.
        if source.read_bytes().startswith(b"#!"):
            target.chmod(target.stat().st_mode | 0o111)
    (folder / "path.sh").write_text(_PATH_SH.format(python=shlex.quote(sys.executable)), "utf-8")
