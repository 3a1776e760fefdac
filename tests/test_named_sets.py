"""One model on several test sets."""

import shutil

import pytest
from helpers import TINY, calls, noise, write

from pulse.io.files import read_json
from pulse.recipe.disk import unused_entries

STAGE_4 = ("--tag", "a", "--stage", 4, "--nj", 1)


def audio_in(folder):
    return {path.name: path.read_bytes() for path in (folder / "enhanced/test_noisy").iterdir()}


@pytest.fixture
def field(tmp_path):
    for n in range(2):
        write(tmp_path / f"field/clean/{n}.wav", clean := calls(1, 50 + n))
        write(tmp_path / f"field/noisy/{n}.wav", clean + noise(1, 50 + n))
    return "--test-noisy", "field/noisy", "--test-clean", "field/clean"


@pytest.mark.slow
def test_sets_stand_side_by_side_and_none_replaces_another(copied, field, pulse):
    exp, own = copied / "exp/a", copied.results("a")
    before = audio_in(exp)
    output = copied.run(*STAGE_4, "--test-name", "field", *field)
    assert "# Results: a, test set field" in output and "| field | 2 | " in output
    assert "high-pass filter" in output and len(audio_in(exp / "tests/field")) == 2
    assert copied.run(*STAGE_4, "--test-name", "field").count("skipped") == 3
    assert "did you mean 'field'" in copied.run(*STAGE_4, "--test-name", "feld", fails=True)

    shutil.rmtree(copied / "dump")
    copied.run(*STAGE_4, "--test-name", "gentle", "--max-attenuation-db", 1)
    gentle = read_json(exp / "tests/gentle/results.json")["summary"]
    assert 0 < gentle["noise_suppression"]["output"]["mean"] <= 1
    assert copied.results("a") == own and audio_in(exp) == before
    page = (exp / "RESULTS.md").read_text()
    assert page.count("## Test sets") == 1 and "| test | 5 | " in page and "| gentle | 5 | " in page
    rows = [line for line in pulse("gather", exp)[1].splitlines() if line.startswith("| a ")]
    assert [row.split()[-2] for row in rows] == ["test", "field", "gentle"]
    assert rows[2].startswith("| a --max-attenuation-db 1 |")
    assert not unused_entries(copied.folder)


def test_other_test_audio_with_no_name_keeps_the_earlier_results(copied, corpus, field, pulse):
    exp, own = copied / "exp/a", copied.results("a")
    before = audio_in(exp)
    options = (*corpus.options[:4], *field, "--tag", "a", "--train-args", TINY)
    assert "are kept as exp/a/tests/test.~1~" in copied.run_here(*options)
    assert audio_in(exp / "tests/test.~1~") == before and len(audio_in(exp)) == 2
    assert read_json(exp / "tests/test.~1~/results.json")["clips"] == own["clips"]
    assert "On test set test.\\~1\\~: " in pulse("gather", exp)[1]
    with (exp / "model.pt").open("ab") as model:
        model.write(b"changed")
    assert "a has been trained further since test set test was" in pulse("gather", exp)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--test-noisy", "x"], "name that test set with --test-name"),
        (["--test-name", "../x"], "use letters"),
        (["--max-attenuation-db", "-6"], "takes a number of 0 or more"),
        (["--test-name", "x", "--test-noisy", "x"], "run stage 3 first"),
    ],
)
def test_a_mistake_gets_one_line(recipe, options, message):
    assert message in recipe.run("--stage", 4, *options, fails=True).splitlines()[-1]
