"""The disk cache of generated source and machine code.

Numba's own cache misses edits to a called function in another file, and fails on a damaged entry
or a read-only folder. Here an entry is one checksummed file, named by everything that went into
it and moved into place atomically. Whatever goes wrong with one, the code is compiled again.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core import compiler, config, serialize
from numba.core.caching import NullCache
from numba.core.runtime import rtsys
from numba.extending import is_jitted

from wwtp._compiled.supported import NUMBA_REMEDY
from wwtp._core.errors import warn

_KEPT_DAYS = 30
_KEPT_BYTES = 500e6
_warn_once = functools.cache(warn)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _stamps(files: Iterable[str | Path]) -> dict[str, tuple[int, int]]:
    """The size and the time of last change of each file that exists."""
    found = {}
    for file in files:
        with contextlib.suppress(OSError):
            status = os.stat(file)
            found[str(file)] = status.st_size, status.st_mtime_ns
    return found


# Machine code freezes constants and the layout of named tuples, from whatever module. So all are hashed.
_PACKAGE = Path(__file__).parents[1]
_FILES = sorted(file for file in _PACKAGE.rglob(f"*{Path(__file__).suffix}") if file.stem.isidentifier())
_STARTED, _AT_START = time.time_ns(), _stamps(_FILES)
_INSTALLATION = digest(
    [(file.relative_to(_PACKAGE).parts, hashlib.sha256(file.read_bytes()).digest()) for file in _FILES],
    [sys.version, numba.__version__, llvmlite.__version__, np.__version__],
)


def source_key(*parts: object) -> str:
    """A digest of the package's source, the versions of Python and the compiler, and ``parts``."""
    return digest(_INSTALLATION, *parts)


def function_key(function: Callable[..., Any]) -> str | None:
    """Changes with all the source that a kernel can reach. None if no file says what it does."""
    file, line = Path(function.__code__.co_filename), function.__code__.co_firstlineno
    if "<" in function.__qualname__ or "__file__" not in function.__globals__:
        return None  # A closure, a lambda, or a function typed at a prompt.
    if file.is_relative_to(_PACKAGE):
        return source_key(function.__module__, line)
    # Someone else's kernel may use any module that is loaded, but for the script that imports it.
    modules = [module for name, module in sys.modules.copy().items() if name != "__main__"]
    loaded = _stamps(sorted({str(getattr(module, "__file__", "")) for module in modules}))
    if not file.is_file() or any(changed > _STARTED for _, changed in loaded.values()):
        return None  # What is loaded may not be what is on the disk.
    return source_key(file.read_bytes(), line, loaded)


def _upgraded() -> bool:
    """Modules load on first use, so after an upgrade this process may hold a mixture of two versions."""
    return _stamps(_FILES) != _AT_START


def folder() -> Path:
    return Path(os.environ.get("WWTP_CACHE") or platformdirs.user_cache_dir("wwtp", appauthor=False))


def _seal(payload: bytes) -> bytes:
    return b"# " + hashlib.sha256(payload).hexdigest().encode()


def load(name: str) -> bytes | None:
    """The entry's content, or None if it is absent or damaged."""
    entry = folder() / name
    try:
        seal, _, payload = entry.read_bytes().partition(b"\n")
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(entry)  # Marks it as in use.
    return payload if seal == _seal(payload) and not _upgraded() else None


def store(name: str, payload: bytes) -> None:
    if _upgraded():
        return
    place = folder()
    try:
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        _prune(place)
        with tempfile.TemporaryDirectory(dir=place) as scratch:
            draft = Path(scratch, name)
            draft.write_bytes(_seal(payload) + b"\n" + payload)
            draft.replace(place / name)
    except OSError as error:
        _warn_once(
            f"Compiled code cannot be kept in {place} ({error.strerror}), so every start compiles "
            "again. Set WWTP_CACHE to a folder that you can write."
        )


@functools.cache  # Once in a process is enough.
def _prune(place: Path) -> None:
    """Delete the entries unused for longest. Other installations may share the folder, and other files."""
    entries = _stamps(file for file in place.iterdir() if re.search("[0-9a-f]{32}$", file.stem))
    total = 0
    for name, (size, used) in sorted(entries.items(), key=lambda entry: -entry[1][1]):
        total += size
        if total > _KEPT_BYTES or time.time() - used / 1e9 > _KEPT_DAYS * 86400:
            with contextlib.suppress(OSError):
                with open(name, "rb") as file:
                    ours = re.fullmatch(rb"# [0-9a-f]{64}\n", file.readline(80))
                if ours:
                    os.unlink(name)


def _layout(kind: Any) -> Any:
    """The name of a Numba type leaves out the fields of a named tuple."""
    owner = getattr(kind, "instance_class", tuple)
    if not owner.__module__.startswith("wwtp.") and inspect.getmembers(owner, is_jitted):
        raise LookupError  # Someone else's compiled methods could change, and the key would not.
    members = [_layout(each) for each in getattr(kind, "types", ())]
    return str(kind), getattr(kind, "fields", None), members


class MachineCode(NullCache):
    """Takes the place of Numba's cache for one function."""

    def __init__(self, label: str, key: str) -> None:
        self._label, self._key = label, key

    def _name(self, signature: Any, codegen: Any) -> str:
        types = [_layout(each) for each in getattr(signature, "args", signature)]
        target = (codegen.magic_tuple(), config.OPT, config.BOUNDSCHECK)
        return f"{self._label}-{source_key(self._key, types, target)}.bin"

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):  # An entry that will not load is compiled again.
            if payload := load(self._name(signature, context.codegen())):
                rtsys.initialize(context)  # All that loading needs; a full refresh takes half a second.
                return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            if result.library.has_dynamic_globals:  # Such code holds addresses of this process.
                return
            name, payload = self._name(signature, result.codegen), serialize.dumps(result._reduce())
        except LookupError:
            return
        except (AttributeError, TypeError):
            _warn_once(f"Compiled code cannot be kept, so every start compiles again. {NUMBA_REMEDY}")
        else:
            store(name, payload)
