import hashlib
import io
import tarfile
import threading
import time
import zipfile
from dataclasses import replace
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from pulse import PulseError, __version__
from pulse.corpora import voicebank
from pulse.corpora.download import Archive, download, fetch_and_unpack, unpack


def zipped(name="ENV/ch01.wav"):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(name, bytes(range(256)) * 40)
    return stream.getvalue()


CONTENT = zipped()
HALF = len(CONTENT) // 2
ARCHIVE = Archive("a.zip", len(CONTENT), hashlib.md5(CONTENT).hexdigest())


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        behaviour = self.server.script.pop(0)
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        self.server.starts.append(start)
        self.server.requests.append((self.path, self.headers["User-Agent"]))
        if isinstance(behaviour, tuple):
            self.send_response(behaviour[0])
            self.send_header("Retry-After", behaviour[1])
            self.end_headers()
            return
        if isinstance(behaviour, int):
            self.send_error(behaviour)
            return
        start = 0 if behaviour == "no ranges" else start
        body = {"page": b"<html>", "corrupt": CONTENT[::-1]}.get(behaviour, CONTENT)[start:]
        self.send_response(206 if start else 200)
        self.send_header("Content-Type", "text/html" if behaviour == "page" else "application/zip")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:HALF] if behaviour == "half" else body)


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.script, server.starts, server.url = [], [], f"http://127.0.0.1:{server.server_port}"
        server.requests = []
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    ("script", "starts"),
    [
        ([503, 403, "page", "whole"], [0, 0, 0, 0]),
        (["half", "whole"], [0, HALF]),
        (["half", "no ranges"], [0, HALF]),
        (["corrupt", "whole"], [0, 0]),
    ],
)
def test_a_download_retries_and_resumes(server, tmp_path, script, starts):
    server.script = list(script)
    assert download(ARCHIVE, server.url, tmp_path, first_pause=0).read_bytes() == CONTENT
    assert server.starts == starts


def test_a_zip_with_no_checksum_is_fetched_whole_and_never_resumed(server, tmp_path):
    server.script, archive = ["half", "whole"], Archive("a.zip", len(CONTENT) - 99, "")
    assert download(archive, server.url, tmp_path, first_pause=0).read_bytes() == CONTENT
    assert server.starts == [0, 0]


def test_a_download_names_itself_and_waits_as_long_as_it_is_told(server, tmp_path, monkeypatch):
    monkeypatch.setattr(time, "sleep", (pauses := []).append)
    date = formatdate(time.time() + 300, usegmt=True)
    server.script = [(429, "120"), (503, date), 429, (503, "soon"), "whole"]
    assert download(ARCHIVE, server.url, tmp_path, first_pause=0).read_bytes() == CONTENT
    assert pauses == [120, pytest.approx(300, abs=30), 60, 0]
    assert set(server.requests) == {("/a.zip", f"pulse-se/{__version__}")}


@pytest.mark.parametrize("refusal", [404, "page"])
def test_voicebank_is_also_sought_by_its_id(server, tmp_path, refusal):
    archive = replace(voicebank.ARCHIVES[0], size=ARCHIVE.size, checksum=ARCHIVE.checksum)
    server.script = [refusal, "half", "whole"]
    assert download(archive, f"{server.url}/old", tmp_path, first_pause=0).read_bytes() == CONTENT
    by_id = "/server/api/core/bitstreams/dec213d3-bf57-4777-9663-c24bdce92d5e/content"
    assert [path for path, _ in server.requests] == ["/old/clean_testset_wav.zip", by_id, by_id]


@pytest.mark.parametrize("script", [[404], [(429, "86400")], ["page"] * 6, ["corrupt"] * 6])
def test_a_download_that_fails_says_where_to_put_the_file(server, tmp_path, script):
    server.script = list(script)
    with pytest.raises(PulseError, match=f"put it at {tmp_path}/a.zip"):
        download(ARCHIVE, server.url, tmp_path, first_pause=0)
    assert not server.script
    assert not (tmp_path / "a.zip").exists()


def test_an_archive_placed_by_hand_is_checked_and_used(server, tmp_path):
    (tmp_path / "a.zip").write_bytes(CONTENT[:-1])
    with pytest.raises(PulseError, match="MD5"):
        fetch_and_unpack(ARCHIVE, server.url, tmp_path)
    (tmp_path / "a.zip").write_bytes(CONTENT)
    fetch_and_unpack(ARCHIVE, server.url, tmp_path)
    assert (tmp_path / "ENV/ch01.wav").stat().st_size == 10_240
    assert server.starts == []


def test_nothing_unpacks_outside_its_folder(tmp_path):
    (tmp_path / "up.zip").write_bytes(zipped("../escaped"))
    (tmp_path / "root.zip").write_bytes(zipped(f"{tmp_path}/escaped"))
    link = tarfile.TarInfo("link")
    link.type, link.linkname = tarfile.SYMTYPE, ".."
    with tarfile.open(tmp_path / "link.tar.gz", "w:gz") as archive:
        archive.addfile(link)
    for name in ("up.zip", "root.zip", "link.tar.gz"):
        with pytest.raises(PulseError, match="refused"):
            unpack(tmp_path / name, tmp_path / "inside")
    assert len(list(tmp_path.rglob("*"))) == 3
