"""Under nbval, skip a chapter whose records are absent, and say why."""

import pytest

from book.tools.needs import anchor_data_folder, cannot_run


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    anchor_data_folder()
    chapters = {item.path for item in items if item.path.suffix == ".ipynb"}
    reasons = {chapter: cannot_run(chapter) for chapter in chapters}
    for item in items:
        if reason := reasons.get(item.path):
            item.add_marker(pytest.mark.skip(reason=reason))
