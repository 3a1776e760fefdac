"""report.html in a real browser."""

import os
import shutil

import pytest
from helpers import calls, noise, wait_until, write
from selenium import webdriver

pytestmark = pytest.mark.slow
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --mute-audio "
    "--autoplay-policy=no-user-gesture-required"
)


@pytest.fixture(scope="module")
def browser(need):
    need(shutil.which("chromium") and shutil.which("chromedriver"), "Chromium is not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def each(browser, selector, expression):
    return browser.execute_script(
        f"return [...document.querySelectorAll('{selector}')].map(e => {expression})"
    )


def test_the_report_shows_and_plays_from_one_file(browser, finished, tmp_path):
    shutil.copy(finished / "exp/a/report.html", tmp_path)
    browser.get((tmp_path / "report.html").as_uri())
    mean = finished.results("a")["summary"]["si_snri"]["output"]["mean"]
    assert f"{mean:.2f} ±" in each(browser, "table", "e.innerText")[0]
    removed = min(3, len(finished.results("a")["removed"]))
    titles = [title.split(":")[0] for title in each(browser, "h3", "e.innerText")]
    assert titles == ["Removed"] * removed + ["Best", "Median", "Worst"]
    assert each(browser, "img", "e.naturalWidth") == [1100] * (4 + removed)
    each(browser, "audio", "void e.play()")
    wait_until(lambda: each(browser, "audio", "e.ended && e.duration") == [1] * 3 * len(titles), 30)
    assert browser.get_log("browser") == []


def test_names_stay_text(browser, pulse, tmp_path):
    name, out = "<b>bold</b>&amp;", tmp_path / "<i>out"
    for kind, gain in (("noisy", 1), ("enhanced", 0.1)):
        path = write(tmp_path / f"{kind}.wav", calls(1) + gain * noise(1))
        (tmp_path / f"{kind}.scp").write_text(f"{name} {path}\n")
    pulse(
        "score",
        "--noisy",
        tmp_path / "noisy.scp",
        "--enhanced",
        tmp_path / "enhanced.scp",
        "--out",
        out,
    )
    browser.get((out / "report.html").as_uri())
    assert each(browser, "h1, h3 code", "e.innerText") == ["PULSE: <i>out", name]
    assert not each(browser, "b, i", "1")
