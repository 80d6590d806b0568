import nbformat
import pytest

from book.tools import execute


@pytest.mark.parametrize(
    ("failures", "succeeds"),
    [
        (["Kernel died before replying to kernel_info"], True),
        (["Kernel died before replying to kernel_info"] * 2, False),
        (["Something else"], False),
    ],
)
def test_only_a_kernel_that_dies_at_its_start_gets_a_second_try(monkeypatch, tmp_path, failures, succeeds):
    remaining = list(failures)

    def run(*_, **__):
        if remaining:
            raise RuntimeError(remaining.pop())
        return nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell("ran")])

    monkeypatch.setattr(execute.papermill, "execute_notebook", run)
    monkeypatch.setattr(execute, "prepare_environment", lambda: None)
    monkeypatch.setenv("WWTP_SLIDERS", "")
    if succeeds:
        assert execute.execute(tmp_path / "chapter.ipynb").cells[0].source == "ran"
    else:
        with pytest.raises(RuntimeError, match=failures[0]):
            execute.execute(tmp_path / "chapter.ipynb")
