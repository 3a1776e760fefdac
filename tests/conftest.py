import os
import shutil
import signal
import sys

import pytest
import torch
from cluster import PROGRAMS, queued, running_cluster, slurm
from helpers import TINY, Corpus, Recipe, wait_until, write_corpus

from pulse.bin.main import main
from pulse.io.locks import locked

_HANDLERS = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)}


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow suites too")
    parser.addoption("--require-tools", action="store_true", help="fail where a tool is missing")


def pytest_configure(config):
    os.environ["PULSE_PYTHON"] = sys.executable
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # Some tests import onnxruntime themselves.
    # A recipe starts dozens of processes, which would each compile the library.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        del os.environ[name]


def pytest_collection_modifyitems(config, items):
    for item in items:
        if "slow" in item.keywords and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip(reason="slow; pass --slow"))
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="torch sees no CUDA GPU"))


@pytest.fixture(autouse=True)
def own_signal_handlers():
    """A command that ran in this process has set its own, which would swallow Ctrl-C."""
    for number, handler in _HANDLERS.items():
        signal.signal(number, handler)


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """A folder that the first of pytest's workers fills, and all of them read."""
    base = tmp_path_factory.getbasetemp()
    root = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def folder(name, fill):
        with locked(root / f".{name}.lock"):
            if not (done := root / f".{name}.done").exists():
                shutil.rmtree(root / name, ignore_errors=True)
                fill(root / name)
                done.touch()
        return root / name

    return folder


@pytest.fixture(scope="session")
def need(request):
    """Skip unless a tool is there; in CI, fail."""

    def check(present, reason):
        if not present:
            (pytest.fail if request.config.getoption("--require-tools") else pytest.skip)(reason)

    return check


@pytest.fixture(scope="session")
def cluster(need):
    need(all(map(shutil.which, PROGRAMS)), "Slurm and munge are not installed")
    need(os.geteuid() == 0, "the test cluster runs as root")
    with running_cluster():
        yield


@pytest.fixture
def empty_queue(cluster):
    yield
    slurm("scancel", "--me")
    wait_until(lambda: not queued(), pause=0.1)


@pytest.fixture
def pulse(capsys):
    """Call the command in this process. Returns its status, output and messages."""

    def call(*arguments):
        capsys.readouterr()
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return call


@pytest.fixture(scope="session")
def corpus(made_once):
    return Corpus(made_once("corpus", write_corpus))


@pytest.fixture
def recipe(tmp_path):
    return Recipe.new(tmp_path / "recipe")


@pytest.fixture(scope="session")
def finished(made_once, corpus):
    """A recipe after stages 0 to 5 with the tag `a`. Tests that change it take `copied`."""
    options = (*corpus.options, "--tag", "a", "--train-args", TINY)
    folder = made_once("finished", lambda folder: Recipe.new(folder / "recipe").run(*options))
    return Recipe(folder / "recipe")


@pytest.fixture
def copied(finished, tmp_path):
    return Recipe(shutil.copytree(finished.folder, tmp_path / "moved JOB recipe", symlinks=True))


@pytest.fixture(scope="session")
def model(finished):
    return finished.folder / "exp/a/model.pt"


@pytest.fixture(scope="session")
def live_model(made_once, corpus):
    flags = TINY.replace("--clip-samples 16000", "--clip-seconds 1")
    options = (*corpus.options, "--conf", "conf/pulse_live.yaml", "--train-args", flags)
    folder = made_once("live", lambda new: Recipe.new(new).run_here(*options, "--stop-stage", 3))
    return folder / "exp/pulse_live/model.pt"
