"""The site with and without a repository's address. The address is made up, and nothing contacts it."""

import re
import subprocess
import sys

import nbformat
import pytest
import yaml

from book.tools import build, repository
from book.tools.paths import NOTEBOOKS, ROOT

ADDRESS = "https://github.com/made-up-owner/made-up-book"
COMMAND = f"wwtp[chapters] @ git+{ADDRESS}"
CHAPTERS = sorted(NOTEBOOKS.glob("*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("address", [None, ADDRESS])
def test_the_pages_give_the_address_or_speak_of_a_clone(address, tmp_path, monkeypatch):
    monkeypatch.setattr(build, "BUILD", tmp_path)
    pages, shown = build._pages(CHAPTERS[1:2], address), ["guide/start", "notebooks/02-observability"]
    pages["_toc.yml"] = f"format: jb-book\nroot: {shown[0]}\nchapters: [file: {shown[1]}]".encode()
    for name, content in pages.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    program = "from jupyter_book.cli.main import main; main()"
    subprocess.run([sys.executable, "-c", program, "build", tmp_path], cwd=ROOT, check=True)
    guide, chapter = ((tmp_path / "_build" / "html" / f"{name}.html").read_text("utf-8") for name in shown)
    for page in guide, chapter:
        words = re.sub("<.*?>", "", page).replace("&#64;", "@").replace("&quot;", '"')
        assert (f'pip install "{COMMAND}"' in words) == (f'href="{ADDRESS}"' in page) == bool(address)
        assert ('pip install ".[chapters]" in a clone' in words) == (not address)
    assert (f"{ADDRESS}</span>" in guide) == bool(address)
    links = set(re.findall(r'href="(https://(?:colab|mybinder)[^"]*)', chapter))
    name, path = ADDRESS.removeprefix("https://github.com/"), f"{shown[1]}.ipynb"
    buttons = {
        f"https://colab.research.google.com/github/{name}/blob/launch/{path}",
        f"https://mybinder.org/v2/gh/{name}/launch?urlpath=lab/tree/{path}",
    }
    assert links == (buttons if address else set())


def test_the_buttons_lead_to_chapters_that_first_install_what_they_need(tmp_path):
    folder = tmp_path / "launch"
    repository.write_launch_folder([CHAPTERS[1], CHAPTERS[18]], folder, ADDRESS)
    assert (folder / "requirements.txt").read_text() == f"{COMMAND}\n"
    for path, downloads in (CHAPTERS[1], False), (CHAPTERS[18], True):
        first, *rest = (
            cell.source
            for cell in nbformat.read(folder / "notebooks" / path.name, 4).cells
            if "outputs" in cell
        )
        assert f'%pip install --quiet "{COMMAND}"' in first and ("records" in first) == downloads
        assert rest == [cell.source for cell in nbformat.read(path, 4).cells if "outputs" in cell]
    repository.write_launch_folder(CHAPTERS, folder, None)
    assert not folder.exists()


def test_another_host_gets_a_link_and_no_buttons():
    config = repository.config_with_address({"html": {}}, "https://git.example.org/water/wwtp")
    assert list(config) == ["html"] and "https://git.example.org/water/wwtp" in config["html"]["extra_footer"]


@pytest.mark.parametrize(
    ("given", "taken"), [("", None), (ADDRESS, ADDRESS), (f" {ADDRESS}.git/", ADDRESS)], ids=repr
)
def test_the_address_may_be_written_as_a_host_shows_it(given, taken, monkeypatch):
    monkeypatch.setenv("WWTP_REPOSITORY", given)
    assert repository.repository_address() == taken


@pytest.mark.parametrize(
    "given", ["owner/wwtp", "git@github.com:a/b", f'{ADDRESS}"; ls', "https://me:secret@a.org/b/c"]
)
def test_any_other_address_is_refused(given, monkeypatch):
    monkeypatch.setenv("WWTP_REPOSITORY", given)
    with pytest.raises(SystemExit, match="Give an address such as"):
        repository.repository_address()


def test_the_workflow_calls_only_targets_that_exist():
    text = (ROOT / ".github" / "workflows" / "book.yml").read_text("utf-8")
    weekly = yaml.safe_load(text)["jobs"]["weekly"]["strategy"]["matrix"]["include"]
    called = {
        *re.findall(r"run: make ([a-z]+)", text),
        *(re.sub(r"3\.\d+", "%", job["target"]) for job in weekly),
    }
    assert (
        {"data", "nehalem"} < called <= set(re.findall(r"^([\w%-]+):", (ROOT / "Makefile").read_text(), re.M))
    )
