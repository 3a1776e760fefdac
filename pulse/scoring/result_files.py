"""Where an experiment's results lie: its own in its folder, and others in tests/NAME."""

import hashlib
from pathlib import Path
from typing import Any

from pulse.io.files import read_json

RESULT_FILES = ("results.json", "RESULTS.md", "report.html")
#: What tables call the test set that came with the training data.
OWN_TEST_SET = "test"
Results = dict[str, Any]


def read_results(folder: Path) -> dict[Path, Results]:
    """Those of each test set, by their folder.

    Each gains its set's `test_name`, and `is_stale` if the model has changed since.
    """
    found = {}
    for path in [*folder.glob("results.json"), *sorted(folder.glob("tests/*/results.json"))]:
        results, place = read_json(path), path.parent.resolve()
        home = place.parents[1] if place.parent.name == "tests" else place
        home = home if (home / "training.json").exists() else place
        model, used = home / "model.pt", (results.get("made_from") or {}).get("model")
        is_stale = (
            used and model.exists() and hashlib.sha256(model.read_bytes()).hexdigest() != used
        )
        name = OWN_TEST_SET if home == place else place.name
        found[place] = results | {"test_name": name, "is_stale": bool(is_stale)}
    return found


def options_in_words(results: Results) -> str:
    """The options that stage 4 had, as flags."""
    options = (results.get("made_from") or {}).get("options", {})
    values = {k: f"{v:g}" if isinstance(v, float) else v for k, v in options.items()}
    return " ".join(f"--{key.replace('_', '-')} {value}" for key, value in values.items())
