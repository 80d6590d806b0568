"""The ``wwtp`` command. Each subcommand's module loads only when it is asked for."""

import argparse
import atexit
import contextlib
import gc
import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from wwtp import __version__
from wwtp._core.errors import DivergenceError, WwtpError, WwtpWarning
from wwtp.cli._console import tolerate_any_character

_COMMANDS = {
    "simulate": "simulate a plant and write its states",
    "estimate": "estimate a plant's unmeasured states from its exported data",
    "fit": "fit a linear or polynomial regression to a table",
    "step": "fit a first- or second-order model to a step test",
    "bsm1": "run the protocol of Benchmark Simulation Model No. 1 (BSM1)",
}


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="wwtp",
        description="Estimate, control and identify wastewater treatment processes.",
        epilog="Exit codes: 0 done, 2 bad input, 3 the run diverged, 130 or 143 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"wwtp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        # Abbreviated flags would stop working once a later release adds a similar one.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"wwtp.cli._{name}_command")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"wwtp: warning: {message}", file=sys.stderr)


def _prepare_process() -> None:
    """When run as a program, collect garbage rarely: scanning the libraries slows a short run by half."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # Arrow's own pool keeps freed memory.


@contextlib.contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """A scheduler stops a job with SIGTERM. Leave by an exception, so that temporary files are removed."""
    is_main = threading.current_thread() is threading.main_thread()
    stops = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if is_main and hasattr(signal, name)]
    stops = [each for each in stops if signal.getsignal(each) == signal.SIG_DFL]
    for each in stops:
        signal.signal(each, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for each in stops:
            signal.signal(each, signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    if argv is None:
        _prepare_process()
    tolerate_any_character()
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        arguments = _parser(words[0] if words else None).parse_args(words)
        with warnings.catch_warnings(), _stopping_cleanly():
            warnings.simplefilter("default", WwtpWarning)
            warnings.showwarning = _show_warning
            arguments.run(arguments)
    except BrokenPipeError:
        # The reader of our output has left, as `head` does; keep the flush at exit quiet.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (WwtpError, OSError) as error:
        print(f"wwtp: error: {error}", file=sys.stderr)
        return 3 if isinstance(error, DivergenceError) else 2
    except KeyboardInterrupt:
        print("wwtp: interrupted", file=sys.stderr)
        return 130
    return 0
