"""What jobs wrote on other nodes is found, on a stand-in for an NFS client."""

import io
import os
import shutil
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from helpers import CONF, TINY

from pulse.launch import late_files


class NfsClient:
    """A name that was absent stays so for a minute, or until this client changes its folder."""

    def __init__(self, monkeypatch):
        self.absent, self.now = {}, 0.0
        self.is_elsewhere, self.sees_own_changes = False, True
        for module, name in ((os, "stat"), (io, "open"), (os, "open")):
            monkeypatch.setattr(module, name, self._caching(getattr(module, name)))
        monkeypatch.setattr(time, "sleep", lambda seconds: setattr(self, "now", self.now + seconds))

    def _caching(self, call):
        def cached(name, *arguments, **options):
            if self.is_elsewhere or isinstance(name, int):
                return call(name, *arguments, **options)
            path, mode = Path(os.fsdecode(name)).absolute(), (*arguments, 0)[0]
            creates = "w" in mode if isinstance(mode, str) else mode & os.O_CREAT
            if creates and self.sees_own_changes:
                self.absent = {p: end for p, end in self.absent.items() if p.parent != path.parent}
            if self.now < self.absent.get(path, 0):
                raise FileNotFoundError(2, "No such file or directory", str(name))
            try:
                return call(name, *arguments, **options)
            except FileNotFoundError:
                self.absent[path] = self.now + 60
                raise

        return cached

    @contextmanager
    def on_another_node(self):
        self.is_elsewhere = True
        yield
        self.is_elsewhere = False


@pytest.fixture
def nfs(monkeypatch):
    client = NfsClient(monkeypatch)
    yield client
    client.is_elsewhere = True


def test_jobs_that_the_plan_found_undone_are_merged(pulse, finished, tmp_path, nfs, monkeypatch):
    monkeypatch.chdir(finished.folder)
    conf = finished / "exp/a/config.yaml"
    step = ("dump", "--conf", conf, "--clips", finished.clips, "--out", tmp_path / "dump")
    assert pulse(*step, "--plan", 1)[0] == 0
    with nfs.on_another_node():
        assert pulse(*step, "--job", 1)[0] == 0
    status, _, messages = pulse(*step, "--merge")
    assert status == 0, messages


def test_a_short_training_is_summed_up(pulse, finished, tmp_path, nfs):
    step = ("train", "--conf", CONF / "pulse_remix.yaml", *TINY.split())
    step += ("--dump", finished.dump, "--exp", tmp_path)
    assert pulse(*step, "--plan")[1] == "train\n"
    with nfs.on_another_node():
        shutil.copytree(finished / "exp/a", tmp_path, dirs_exist_ok=True)
    status, _, messages = pulse(*step, "--summary")
    assert status == 0, messages


@pytest.mark.parametrize(("kind", "seconds"), [("nfs4", 60), ("ext4", 0)])
def test_only_a_network_file_system_is_waited_for(tmp_path, nfs, monkeypatch, kind, seconds):
    monkeypatch.setattr(late_files, "file_system", lambda folder: kind)
    nfs.sees_own_changes, late = False, tmp_path / "late"
    with pytest.raises(FileNotFoundError):
        late.stat()
    with nfs.on_another_node():
        late.touch()
    assert late_files.await_files(tmp_path, lambda: os.path.isfile(late)) == bool(seconds)
    assert nfs.now == seconds


def test_a_folders_file_system_is_named():
    assert late_files.file_system(Path("/proc/self")) == "proc"
