import sys
from pathlib import Path

import pytest

from book.tools.examples import examples, run_examples
from book.tools.paths import ROOT

PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "book").rglob("*.md"))] if examples(page)]
PROGRAMS = Path(sys.executable).parent


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    run_examples(page, PROGRAMS, tmp_path)


@pytest.mark.parametrize("block", ["```python\n1 / 0\n```", "```bash\nwwtp fit \\\n  absent.csv\n```"])
def test_a_broken_example_fails(block, tmp_path):
    (tmp_path / "page.md").write_text(block)
    with pytest.raises(RuntimeError, match="failed"):
        run_examples(tmp_path / "page.md", PROGRAMS, tmp_path)
