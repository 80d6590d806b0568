"""The disk cache of machine code.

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
import time
import uuid
from collections.abc import Callable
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

from wwtp._compiled.sources import FILES, changed_since_start, source_digest, stamps
from wwtp._compiled.supported import NUMBA_REMEDY
from wwtp._exceptions import warn

_KEPT_DAYS = 30
_KEPT_BYTES = 500e6
_warn_once = functools.cache(warn)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


_STARTED = time.time_ns()
_VERSIONS = sys.version, numba.__version__, llvmlite.__version__, np.__version__


def source_key(module: str, *parts: object) -> str:
    """A digest of the source that the module can reach, of the versions of the tools, and of ``parts``.

    Machine code freezes constants, from whatever module they were imported.
    """
    return digest(source_digest(module), _VERSIONS, *parts)


def function_key(function: Callable[..., Any]) -> str | None:
    """Changes with all the source that a kernel can reach. None if no file says what it does."""
    file, line = Path(function.__code__.co_filename), function.__code__.co_firstlineno
    if "<" in function.__qualname__ or "__file__" not in function.__globals__:
        return None  # A closure, a lambda, or a function typed at a prompt.
    if FILES.get(function.__module__) == Path(function.__globals__["__file__"]):
        return source_key(function.__module__, function.__qualname__, line)
    # Someone else's kernel may use any module that is loaded, but for the script that imports it.
    modules = [module for name, module in sys.modules.copy().items() if name != "__main__"]
    loaded = stamps(sorted({str(getattr(module, "__file__", "")) for module in modules}))
    if not file.is_file() or any(changed > _STARTED for _, changed in loaded.values()):
        return None  # What is loaded may not be what is on the disk.
    return source_key("", file.read_bytes(), line, loaded)


def target_key(codegen: Any) -> tuple[Any, ...]:
    """The processor, and the compiler's settings."""
    return codegen.magic_tuple(), config.OPT, config.BOUNDSCHECK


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
    return payload if seal == _seal(payload) and not changed_since_start() else None


def store(name: str, payload: bytes) -> None:
    if changed_since_start():
        return
    place = folder()
    # Not tempfile, which on Windows retries for ever in a folder that it may not write.
    draft = place / f"{uuid.uuid4().hex}.tmp"
    try:
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        _prune(place)
        draft.write_bytes(_seal(payload) + b"\n" + payload)
        draft.replace(place / name)
    except OSError as error:
        _warn_once(
            f"Compiled code cannot be cached in {place} ({error.strerror}), so it is recompiled at every "
            "start. Set WWTP_CACHE to a writable folder with free space."
        )
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@functools.cache  # Once in a process is enough.
def _prune(place: Path) -> None:
    """Delete the entries unused for longest. Other installations may share the folder, and other files."""
    entries = stamps(file for file in place.iterdir() if re.search("[0-9a-f]{32}$", file.stem))
    total = 0
    for name, (size, used) in sorted(entries.items(), key=lambda entry: -entry[1][1]):
        total += size
        if total > _KEPT_BYTES or time.time() - used / 1e9 > _KEPT_DAYS * 86400:
            with contextlib.suppress(OSError):
                with open(name, "rb") as file:
                    ours = re.fullmatch(rb"# [0-9a-f]{64}\n", file.readline(80))
                if ours:
                    os.unlink(name)


@functools.cache
def _class_key(owner: type) -> str:
    """A kernel calls the compiled methods of a class without importing it."""
    if owner.__module__ in FILES:
        return source_key(owner.__module__, owner.__qualname__)
    if inspect.getmembers(owner, is_jitted):
        raise LookupError  # Someone else's compiled methods could change, and the key would not.
    return ""


def _layout(kind: Any) -> Any:
    """The name of a Numba type leaves out the fields of a named tuple."""
    members = [_layout(each) for each in getattr(kind, "types", ())]
    return (
        str(kind),
        getattr(kind, "fields", None),
        _class_key(getattr(kind, "instance_class", tuple)),
        members,
    )


class MachineCode(NullCache):
    """Takes the place of Numba's cache for one function."""

    def __init__(self, label: str, key: str) -> None:
        self._label, self._key = label, key

    def _name(self, signature: Any, codegen: Any) -> str:
        types = [_layout(each) for each in getattr(signature, "args", signature)]
        return f"{self._label}-{digest(self._key, types, target_key(codegen))}.bin"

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
            _warn_once(f"Compiled code cannot be cached, so every start recompiles it. {NUMBA_REMEDY}")
        else:
            store(name, payload)
