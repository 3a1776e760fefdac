"""Write a new recipe for a user's own recordings."""

import shlex
import shutil
import sys
from pathlib import Path

import pulse
from pulse.audio.folders import walk
from pulse.errors import PulseError

TEMPLATE = Path(pulse.__file__).parent / "template"
_PATH_SH = """\
# shellcheck shell=bash
# The Python that made this recipe. Change it if that environment moves.
export PULSE_PYTHON={python}
export PATH="$PWD/utils:$PATH"
"""


def write_recipe(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise PulseError(f"{folder}: exists and is not empty; name a new folder")
    for source in sorted(walk(TEMPLATE)):
        target = folder / source.relative_to(TEMPLATE)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
        # A wheel does not keep the mode of its data files.
        if source.read_bytes().startswith(b"#!"):
            target.chmod(target.stat().st_mode | 0o111)
    (folder / "path.sh").write_text(_PATH_SH.format(python=shlex.quote(sys.executable)), "utf-8")
