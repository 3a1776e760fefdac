"""Labels in other code pages than UTF-8."""

from pathlib import Path

import pytest
from label_files import put, split

from pulse.data.datadir import read_datadir
from pulse.io.text import read_lines


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


PAGES = {
    "cp1252": "Mésange à tête noire",
    "cp1251": "Большая синица",
    "cp932": "シジュウカラの声",
    "cp949": "박새 울음소리",
    "gbk": "大山雀鸣叫",
    "big5": "白頭翁的叫聲",
}


@pytest.mark.parametrize(
    ("page", "name"), [*PAGES.items(), ("cp1250", "żuraw"), ("gbk", "鸟"), ("gbk", "目录")]
)
def test_the_recordings_names_tell_the_code_page(page, name, caplog):
    table = f"file,start,end\n{name}.wav,2,3".encode(page)
    assert split({"t.csv": table}, [f"{name}.wav", "b.wav"])[0] == {f"{name}.wav": [(2, 3)]}
    key = name.replace(" ", "_")
    put("wav.scp", f"{key} field/{name}.wav".encode(page))
    put("segments", f"one {key} 1 2".encode(page))
    assert [u.source for u in read_datadir(Path())] == [f"field/{name}.wav"]
    assert "UTF-8" not in caplog.text


@pytest.mark.parametrize(("page", "text"), [*PAGES.items(), ("gbk", "毫摈匪籍")])
def test_with_no_names_the_language_tells_it_with_a_warning(page, text, caplog):
    put("a.txt", f"1\t2\t{text}".encode(page))
    assert read_lines(Path("a.txt")) == [f"1\t2\t{text}"] and "PULSE_ENCODING" in caplog.text


@pytest.mark.parametrize("text", PAGES.values())
@pytest.mark.parametrize(
    ("stray", "meant"), [(b"5\xb0C", "5°C"), ("ворон".encode("cp1251"), "ворон")]
)
def test_stray_bytes_spoil_no_other_line(text, stray, meant):
    put("a.txt", b"\n".join([text.encode(), stray, text.encode()]))
    assert read_lines(Path("a.txt")) == [text, meant, text]
