"""Under nbval, skip a chapter whose records are absent, and say why."""

import pytest

from book.tools.environment import prepare_environment
from book.tools.needs import cannot_run

prepare_environment()


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    chapters = {item.path for item in items if item.path.suffix == ".ipynb"}
    reasons = {chapter: cannot_run(chapter) for chapter in chapters}
    for item in items:
        if reason := reasons.get(item.path):
            item.add_marker(pytest.mark.skip(reason=reason))
