"""A sampled controller, written as a Python function."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import sympy as sp

from wwtp._arrays import Array
from wwtp._compiled.callback import Callback
from wwtp._core.errors import WwtpError, finite
from wwtp._core.names import Values, name_of, names
from wwtp.controllers._controller import FIRST, Controller


class FunctionController(Controller):
    """A control law that is any Python function. It is called once per sample, in order of time.

    A law that needs a memory, such as an integral, keeps it itself. Give each run a new one.

    Parameters
    ----------
    law : callable
        ``law(t, readings)`` takes the time and a dict of the readings, and returns ``{input: command}``.
        If it raises an exception, the run raises a `WwtpError` from that exception, and gives the time.
    reads : list of str
        The signals that the law receives. An observer's estimate takes the place of a reading.
    drives : list of str
        The plant's inputs for which the law returns a command at every sample.
    step : float
        The time between samples, in the plant's time unit.
    limits : mapping, optional
        ``(low, high)`` for any command. By default the plant's bounds.

    Examples
    --------
    >>> def relay(t, readings):
    ...     return {"W": 150 if readings["DO"] < 2 else 0}
    >>> FunctionController(relay, reads=["DO"], drives=["W"], step=0.1)
    FunctionController('relay', step=0.1, reads=['DO'])
    """

    def __init__(
        self,
        law: Callable[[float, dict[str, float]], Values],
        *,
        reads: Iterable[Any],
        drives: Iterable[Any],
        step: float,
        limits: Values | None = None,
    ) -> None:
        self.law, read, driven = law, names(reads), names(drives)
        if not (callable(law) and driven):
            raise WwtpError("Give a function law(t, readings), and list the inputs that it sets in drives=.")
        if both := {*read} & {*driven}:
            raise WwtpError(
                f"The law drives {min(both)!r}, so it cannot read it. Let it keep its last command."
            )
        self._declare_law(getattr(law, "__name__", ""), read, driven, (), step, limits)

    def _declare_law(
        self,
        name: str,
        reads: Iterable[str],
        drives: Iterable[str],
        signals: Iterable[str],
        step: float,
        limits: Values | None = None,
        parameters: Values | None = None,
    ) -> None:
        """The law also returns its own ``signals``, and receives its ``parameters`` among the readings."""
        self._drives = tuple(drives)
        # These equations are never evaluated. They tell the loop that each command needs every reading.
        needs = dict.fromkeys([*self._drives, *signals], sp.Add(*map(sp.Symbol, reads)))
        super().__init__(needs, step=step, limits=limits, parameters=parameters, name=name)

    def _end_run(self) -> None:
        """A subclass may warn here of what happened in the run."""

    def _serve(self, times: Array, slots: Array, out: Array) -> Callback:
        """At each of ``times`` in turn, take the readings from ``slots``, and put the commands in ``out``."""
        clock, first = iter(times.tolist()), self.slots.index(FIRST) + 1
        given = self.slots[first:]

        def sample() -> None:
            t, readings = next(clock), dict(zip(given, slots[first:].tolist(), strict=False))
            try:
                commands = self.law(t, readings)
            except Exception as error:
                raise WwtpError(f"At t = {t:g}, the control law raised {error!r}.") from error
            out[: len(self.outputs)] = self._checked(commands, t)

        return Callback(sample, out)

    def _checked(self, commands: Any, t: float) -> list[float]:
        named: Mapping[str, Any] = {}
        if hasattr(commands, "items"):
            named = {name_of(key): value for key, value in commands.items()}
        if named.keys() != self.outputs.keys():
            raise WwtpError(
                f"At t = {t:g}, the control law returned {commands!r}. Return a dict with a number "
                f"for each input in drives, and no other: {', '.join(self.outputs)}."
            )
        return [finite(named[name], f"At t = {t:g}, the law's command for {name}") for name in self.outputs]
