"""The docs' examples run, and their links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from helpers import RATE, ROOT, TINY, calls, noise, write

from pulse import train

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def python_examples(that_train):
    blocks = [block for page in PAGES for block in examples(page, "python")]
    return [block for block in blocks if ("pulse.train(" in block) == that_train]


def test_the_python_examples_run(pulse, model, live_model, corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for tag, path, graph in (("first", model, "model.onnx"), ("live", live_model, "live.onnx")):
        Path("exp", tag).mkdir(parents=True)
        assert pulse("export", "--model", shutil.copy(path, f"exp/{tag}"), graph)[0] == 0
    shutil.copy(corpus / "noisy/000.wav", "noisy.wav")
    blocks = python_examples(that_train=False)
    for block in blocks:
        exec(block, {})
    assert len(blocks) >= 3 and Path("enhanced.wav").exists()


@pytest.mark.slow
def test_the_python_examples_that_train_run(corpus, tmp_path, monkeypatch):
    for name, kind in {
        "birds": "noisy",
        "noisy": "noisy",
        "wind": "noise",
        "noise": "noise",
    }.items():
        shutil.copytree(corpus / kind, tmp_path / name)
    shutil.copy(corpus / "noisy/000.wav", tmp_path / "noisy.wav")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pulse.train", partial(train, max_steps=2))
    blocks = python_examples(that_train=True)
    assert blocks
    for block in blocks:
        exec(block, {})
        assert any(tmp_path.glob("exp/*/model.pt"))
        shutil.rmtree("exp")


@pytest.mark.slow
def test_the_commands_for_a_new_corpus_run(tmp_path):
    for seed in range(4):
        audio = noise(5, seed)
        audio[RATE : 3 * RATE] += calls(2, seed)
        write(tmp_path / f"card/{seed}.wav", audio)
    script = examples(ROOT / "docs/new-corpus.md", "sh")[0]
    script = script.replace("--tag first", f"--tag first --train-args '{TINY}'")
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=env, check=True)
    assert sorted(os.listdir(tmp_path / "enhanced")) == sorted(os.listdir(tmp_path / "card"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
