"""A state file that several jobs may write. None may undo another's work."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from wwtp._core.errors import WwtpError

if TYPE_CHECKING:
    from wwtp.softsensor import State

# A job holds the lock only while it saves, so an older lock was left by one that was killed.
_STALE_SECONDS = 60


class SharedState:
    """The file of ``--save-state``, as it was when this job started."""

    def __init__(self, path: str) -> None:
        self._path = Path(os.path.expanduser(path))
        self._seen = self._content()

    def _content(self) -> bytes | None:
        return self._path.read_bytes() if self._path.is_file() else None

    def check_unchanged(self) -> None:
        """Refuse to replace a state that another job has saved meanwhile."""
        if self._content() != self._seen:
            raise WwtpError(
                f"Another job saved {self._path.name} while this one ran, so this one's state was not saved. "
                "Run it again, and it will continue from the other job's state."
            )

    def check_not_later_than(self, state: "State") -> None:
        """Refuse to replace a later state of the same run."""
        from wwtp.softsensor._stored.state import State, is_behind

        try:
            present = State.from_json((self._seen or b"").decode())
        except ValueError:  # There is no file, or it holds no state.
            return
        if is_behind(state, present):
            raise WwtpError(
                f"{self._path.name} holds a later state of this run, which would be lost. "
                "Resume from that file, or delete it to go back."
            )

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        if self._path.exists() and not self._path.is_file():  # A pipe or a device holds no state.
            yield
            return
        target = self._path.resolve()
        lock = target.with_name(f".{target.name}.lock")
        while True:
            with contextlib.suppress(FileExistsError):
                lock.touch(exist_ok=False)
                break
            with contextlib.suppress(FileNotFoundError):
                if abs(time.time() - lock.stat().st_mtime) > _STALE_SECONDS:
                    lock.unlink()
            time.sleep(0.05)
        try:
            yield
        finally:
            lock.unlink(missing_ok=True)
