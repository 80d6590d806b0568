"""Which of the package's files a module can reach by its imports, and a digest of them."""

import contextlib
import functools
import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
# Parsing every file would slow each start. This also matches comments, which can only add files.
_IMPORT = re.compile(r"(?:\bfrom\s+([\w.]+)\s+)?\bimport\s+(\([^)]*\)|(?:\\\n|.)*)")


def stamps(files: Iterable[str | Path]) -> dict[str, tuple[int, int]]:
    """The size and the time of last change of each file that exists."""
    found = {}
    for file in files:
        with contextlib.suppress(OSError):
            status = os.stat(file)
            found[str(file)] = status.st_size, status.st_mtime_ns
    return found


FILES = {
    ".".join(["wwtp", *file.relative_to(PACKAGE).with_suffix("").parts]).removesuffix(".__init__"): file
    for file in sorted(PACKAGE.rglob(f"*{Path(__file__).suffix}"))
    if file.stem.isidentifier()
}
_AT_START = stamps(FILES.values())
_contents: dict[str, bytes] = {}


def _content(module: str) -> bytes:
    if module not in _contents:
        _contents[module] = FILES[module].read_bytes() if FILES[module].exists() else b""
    return _contents[module]


@functools.cache
def _within(module: str) -> set[str]:
    return {each for each in FILES if f"{each}.".startswith(f"{module}.")} if module in FILES else set()


@functools.cache
def _imports(module: str) -> set[str]:
    """A package that is imported whole, or for a name that it loads lazily, counts with all its files."""
    if FILES[module].suffix != ".py":
        return set(FILES)  # Installed without its source.
    found = {module.rpartition(".")[0]} & FILES.keys()  # Python runs the package's __init__ first.
    for origin, names in _IMPORT.findall(_content(module).decode()):
        if dots := len(origin) - len(origin.lstrip(".")):
            parents = module.split(".")[: len(FILES[module].relative_to(PACKAGE.parent).parts) - dots]
            origin = ".".join([*parents, origin[dots:]]).rstrip(".")
        for name in re.findall(r"[\w.]+|\*", re.sub(r"\bas\s+\w+|#.*", "", names)):
            target = f"{origin}.{name}" if f"{origin}.{name}" in FILES else origin or name.split(".")[0]
            found |= _within(target)
    return found


def reach(module: str) -> set[str]:
    """The module, and all that it imports from the package, directly or not."""
    found, waiting = set(), {module}
    while waiting:
        found |= waiting
        waiting = set().union(*map(_imports, waiting)) - found
    return found


@functools.cache
def source_digest(module: str) -> str:
    """Changes with any file in the module's `reach`. For a module of someone else's, that is every file."""
    modules = sorted(reach(module) if module in FILES else FILES)
    return hashlib.sha256(
        b"".join(b"%b\0%b\0" % (each.encode(), _content(each)) for each in modules)
    ).hexdigest()


def changed_since_start() -> bool:
    """Modules load on first use, so after an upgrade this process may hold a mixture of two versions."""
    files = [str(FILES[module]) for module in _contents]
    return stamps(files) != {file: _AT_START.get(file) for file in files}
