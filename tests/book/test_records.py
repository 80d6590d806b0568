"""The records of real plants: their download, from a server on this machine only, and life without them."""

import errno
import hashlib
import os
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from book.tools import rerun, robust
from book.tools.needs import cannot_run
from book.tools.page import as_page
from book.tools.paths import NOTEBOOKS, ROOT
from wwtp import WwtpError
from wwtp._book import records

MADE_UP = {
    "boulder/boulder_ammonia.rda": b"made up " * 5000,
    "muscatine/LABS-raw.csv": "\ufeffYear,Month,Day,Biogas\r\n2020,1,2,4.5\r\n2020,2,1,\r\n".encode(),
}
BOULDER, MUSCATINE = MADE_UP


class Handler(BaseHTTPRequestHandler):
    """Serves the made-up files, and the first of them with the server's ``fault``."""

    def do_GET(self):
        self.server.asked.append(self.path)
        name = BOULDER if self.path.endswith(".rda") else MUSCATINE
        content, fault = MADE_UP[name], self.server.fault if name == BOULDER else None
        if fault == "hangs up":
            return
        self.send_response(404 if fault == "not found" else 200)
        if fault != "cut, with no length":
            self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        sent = {None: content, "altered": content.upper()}.get(fault, content[: len(content) // 2])
        self.wfile.write(sent)

    def log_message(self, *_):
        pass


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty download folder, and the checksums of the made-up files."""
    monkeypatch.delenv("WWTP_DATA", raising=False)
    monkeypatch.setattr(records.platformdirs, "user_cache_dir", lambda name, **_: str(tmp_path / name))
    for key, content in zip(["_BOULDER", "_MUSCATINE"], MADE_UP.values(), strict=True):
        record = getattr(records, key)._replace(sha256=hashlib.sha256(content).hexdigest())
        monkeypatch.setattr(records, key, record)
    return tmp_path / "wwtp-records"


@pytest.fixture(autouse=True)
def server(monkeypatch):
    """For every test, so that none can ask the real address, or a proxy."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("no_proxy", "*")  # The system's own settings too.
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.fault = [], None
        monkeypatch.setattr(records, "_SERVER", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def held(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_both_are_downloaded_once_from_their_commits(cache, server):
    for _ in range(2):
        records.main([])
        assert server.asked == [
            "/rachwhatsit/mowater_pkg/ce5386397d9f45f55afe5a1846dcac1285764f82"
            "/mowateR/data/boulder_ammonia.rda",
            "/hunter-schroer/municipal-biogas-forecasting/199f913b08b0ae41e08ccdd44b4e86fc4b15aa32"
            "/LAB/LABS-raw.csv",
        ]
    assert held(cache) == MADE_UP and records.missing() is None
    table = records.muscatine()
    assert list(table) == ["Biogas"] and list(table.index.strftime("%F")) == ["2020-01-02", "2020-02-01"]


@pytest.mark.parametrize("before", [{}, {BOULDER: b"damaged"}])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("altered", "wrong SHA-256"),
        ("cut", "transfer broke off"),
        ("cut, with no length", "wrong SHA-256"),
        ("not found", "refused it .404"),
        ("hangs up", "connection failed"),
    ],
)
def test_a_failed_download_leaves_no_file_and_can_be_repeated(cache, server, fault, cause, before):
    write(cache, before)
    server.fault = fault
    with pytest.raises(SystemExit, match=f"Boulder record was not downloaded: .*{cause}.*set WWTP_DATA"):
        records.main([])
    assert held(cache) == {MUSCATINE: MADE_UP[MUSCATINE]}
    server.fault = None
    records.main([])
    assert held(cache) == MADE_UP


def test_a_folder_that_cannot_be_written_is_named(cache):
    cache.touch()
    with pytest.raises(SystemExit, match=r"wwtp-records.* cannot be written"):
        records.main([])


def test_reading_downloads_nothing(cache, server):
    for read in records.boulder, records.muscatine:
        with pytest.raises(WwtpError, match=r"record is not at .*make data.*set WWTP_DATA"):
            read()
    assert "Boulder" in records.missing() and server.asked == []


def test_a_named_folder_is_only_checked(cache, server, tmp_path, monkeypatch):
    write(cache, MADE_UP)
    monkeypatch.setenv("WWTP_DATA", str(named := tmp_path / "named"))
    write(named, {BOULDER: MADE_UP[BOULDER]})
    with pytest.raises(SystemExit, match=r"Muscatine record is not at .*named.*unset WWTP_DATA"):
        records.main([])
    assert "Muscatine" in records.missing()
    write(named, {MUSCATINE: b"damaged"})
    with pytest.raises(SystemExit, match=r"Muscatine record at .* is damaged"):
        records.main([])
    with pytest.raises(WwtpError, match=r"is damaged.*Put the published file there"):
        records.muscatine()
    assert records.missing() is None and held(named)[MUSCATINE] == b"damaged"
    write(named, MADE_UP)
    records.main([])
    assert server.asked == []


@pytest.mark.filterwarnings("error")
def test_the_published_records_are_read(outside_data):
    basin, digesters = records.boulder(), records.muscatine()
    assert basin.index.diff().median() == pd.Timedelta("5min") and "AB3.Z7.DO.mg.L" in basin
    assert len(digesters) == 1103 and digesters.loc["2020-01-02", "Biogas"] == 62.8


def write_chapter(path, code="from wwtp._book.records import missing\nprint(missing())"):
    cells = [
        new_markdown_cell("# Demo\n\nThe question."),
        new_code_cell("seed = 1", metadata={"tags": ["parameters"]}, execution_count=1),
        new_code_cell(code, outputs=[new_output("stream", text="None\n")], execution_count=2),
    ]
    kernel = {"name": "python3", "language": "python", "display_name": "Python 3"}
    nbformat.write(new_notebook(cells=cells, metadata={"kernelspec": kernel}), path)
    return path


@pytest.fixture
def chapter(tmp_path, monkeypatch):
    """It needs the records, and a relative WWTP_DATA names a folder that does not hold them yet."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WWTP_DATA", "outside")
    (tmp_path / "notebooks").mkdir()
    return write_chapter(tmp_path / "notebooks" / "01-demo.ipynb")


@pytest.mark.parametrize(
    ("code", "needs"),
    [
        ("import os\nfrom wwtp._book.records import boulder, muscatine", True),
        ("import wwtp._book.records as real", True),
        ("from wwtp._book import Ledger, records", True),
        ("from wwtp._book import (\n    Ledger,\n    records,\n)", True),
        ("from wwtp._book import show\nrecords = 1", False),
        ("# from wwtp._book.records import boulder\nnot Python", False),
    ],
)
def test_the_import_marks_a_chapter(chapter, code, needs):
    assert bool(cannot_run(write_chapter(chapter, code))) == needs


@pytest.mark.slow
def test_the_page_has_stored_outputs_and_a_notice_until_the_records_appear(chapter, tmp_path, capsys):
    def built():
        rerun.run_chapters([chapter], tmp_path / "built", [])
        return as_page(nbformat.read(tmp_path / "built" / chapter.name, 4)).cells, capsys.readouterr().out

    notebook = nbformat.read(chapter, 4)
    figure = {"figure": {"caption": "Stored.", "alt": "Nothing"}}
    notebook.cells[2].outputs = [new_output("display_data", {"image/png": ""}, metadata=figure)]
    nbformat.write(notebook, chapter)
    for runs in 1, 0:
        cells, said = built()
        assert cells[0].source.startswith("# Demo\n\n```{admonition} Stored outputs")
        assert cells[0].source.endswith("```\n\n\nThe question.") and str(tmp_path) not in str(cells)
        assert cells[-1].metadata.mystnb.figure.caption == "Stored."
        assert f"{runs} of 1" in said and "01-demo.ipynb shows its stored outputs. The Boulder" in said
    write(tmp_path / "outside", MADE_UP)
    cells, said = built()
    assert cells[0].source == "# Demo\n\nThe question." and cells[-1].outputs[0].text == "None\n"
    assert "stored" not in said


@pytest.mark.slow
def test_nbval_skips_with_the_reason_until_the_records_appear(chapter, tmp_path):
    def report():
        options = ["-c", ROOT / "pyproject.toml", "--rootdir", tmp_path, "--nbval", "--nbval-current-env"]
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        return subprocess.check_output(
            [sys.executable, "-m", "pytest", *options, "notebooks"],
            env=os.environ | {"PATH": path},
            text=True,
        )

    shutil.copy(NOTEBOOKS / "conftest.py", chapter.parent)
    write_chapter(chapter.with_name("02-other.ipynb"), "print(None)")
    said = report()
    assert "2 passed, 2 skipped" in said and "The Boulder record is not at" in said and "make data" in said
    write(tmp_path / "outside", MADE_UP)
    assert "4 passed" in report()


def test_robust_says_what_it_skips(chapter, monkeypatch, capsys):
    monkeypatch.setattr(robust, "NOTEBOOKS", chapter.parent)
    monkeypatch.setattr(sys, "argv", ["robust"])
    with pytest.raises(SystemExit) as ending:
        robust.main()
    assert not ending.value.code and "01-demo: skipped. The Boulder record" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("error", "told"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), "no room for"),
        (OSError("Could not find a CA bundle"), "Could not find a CA bundle. Correct that"),
        (ValueError("Bad proxy setting"), "Bad proxy setting. Correct that"),
    ],
)
def test_a_failed_download_names_its_own_cause(cache, monkeypatch, error, told):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("pooch.retrieve", fail)
    with pytest.raises(SystemExit, match=told):
        records.main([])
