"""The disk cache of generated source and machine code.

Numba's own cache misses edits to a called function in another file, and fails on a damaged entry
or a read-only folder. Here an entry is one checksummed file, named by everything that went into
it and moved into place atomically. Whatever goes wrong with one, the code is compiled again.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from wwtp._errors import warn

_unwritable: set[Path] = set()


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def folder() -> Path:
    return Path(os.environ.get("WWTP_CACHE") or platformdirs.user_cache_dir("wwtp", appauthor=False))


def _seal(payload: bytes) -> bytes:
    return b"# " + hashlib.sha256(payload).hexdigest().encode()


def load(name: str) -> bytes | None:
    """The entry's content, or None if it is absent or damaged."""
    try:
        seal, _, payload = (folder() / name).read_bytes().partition(b"\n")
    except OSError:
        return None
    return payload if seal == _seal(payload) else None


def store(name: str, payload: bytes) -> None:
    place = folder()
    try:
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=place) as scratch:
            draft = Path(scratch, name)
            draft.write_bytes(_seal(payload) + b"\n" + payload)
            draft.replace(place / name)
    except OSError as error:
        if place not in _unwritable:
            _unwritable.add(place)
            warn(
                f"Compiled code cannot be kept in {place} ({error.strerror}), so every start compiles "
                "again. Set WWTP_CACHE to a folder that you can write."
            )


class MachineCode(NullCache):
    """Takes the place of Numba's cache for one function."""

    def __init__(self, label: str, key: str) -> None:
        self._label, self._key = label, key

    def _name(self, signature: Any, codegen: Any) -> str:
        types = [str(each) for each in getattr(signature, "args", signature)]
        toolchain = (numba.__version__, sys.version, codegen.magic_tuple())
        return f"{self._label}-{digest(self._key, types, toolchain)}.bin"

    def load_overload(self, signature: Any, context: Any) -> Any:
        payload = load(self._name(signature, context.codegen()))
        if payload is not None:
            rtsys.initialize(context)  # All that loading needs; a full refresh takes half a second.
            with contextlib.suppress(Exception):  # An entry that will not load is compiled again.
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # Such code holds addresses of this process.
            store(self._name(signature, result.codegen), serialize.dumps(result._reduce()))
