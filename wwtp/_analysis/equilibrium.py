"""Finding a plant's steady state."""

import copy
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from wwtp._analysis.balances import balances
from wwtp._analysis.simulate import simulate
from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.errors import DivergenceError, WwtpError
from wwtp._core.model import Model
from wwtp._core.names import Values


def equilibrium(
    plant: Model, inputs: Values | None = None, *, initial: Values | None = None, washout: bool = False
) -> pd.Series:
    """The working steady state under constant inputs.

    This is the state in which a run from ``initial`` settles. If the run does not settle, or washes out, a
    root finder looks for another equilibrium. That one may be unstable, which `linearize` will show.
    A total that the plant conserves, such as the mass in a closed tank, keeps its value at ``initial``.

    Parameters
    ----------
    plant : Model
    inputs : mapping, optional
        Constant inputs. Those left out take their defaults, except the model's ``time``, if it has one.
    initial : mapping, optional
        Where the search starts. States that never change, such as unknown parameters, keep this value.
    washout : bool
        Accept an equilibrium in which some states are zero and no input could revive them.

    Returns
    -------
    Series
        By state name.

    Raises
    ------
    WwtpError
        If no equilibrium is found within the bounds, or only washout.
    """
    start, stopped = numeric.state_vector(plant, initial), copy.copy(plant)
    numeric.check_clock_stopped(plant, inputs)
    stopped.time = None
    search = _Search(stopped, start, numeric.input_vector(plant, inputs))
    extinct: list[str] = []
    for x in search.candidates():
        dead = [] if washout else search.washed_out(x)
        if not dead:
            return pd.Series(x, index=list(plant.states))
        extinct = extinct or dead
    listed = ", ".join(f"{name} = {value:g}" for name, value in search.inputs.items())
    conditions = listed or "these parameters"
    if extinct:
        raise WwtpError(
            f"No working equilibrium was found at {conditions}, only washout of {', '.join(extinct)}. "
            "Lower the flow or change the other inputs, or pass washout=True to accept it."
        )
    if search.system.switches is not None and search.system.switches.locked_rates:
        raise WwtpError(
            f"No state with rates of zero was found at {conditions}. The plant may settle on a switching "
            "surface, as under on/off aeration. Simulate it to see where, or smooth the switch with tanh."
        )
    raise WwtpError(
        f"No equilibrium was found within the bounds at {conditions}: the plant does not settle. "
        "Change the inputs or parameters, or give a nearer start with initial=."
    )


class _Search:
    def __init__(self, plant: Model, start: Array, u: Array) -> None:
        self.plant, self.start, self.u = plant, start, u
        self.inputs = dict(zip(plant.inputs, u, strict=True))
        self.system = numeric.system(plant, numeric.typical_sizes(plant, start), 1e-8, clip=False)
        self.moving = np.array([rate != 0 for rate in plant.rates.values()])
        self._rates = numeric.compiled(plant)

    def rates(self, x: Array, u: Array | None = None) -> Array:
        return self._rates(x, self.u if u is None else u, self.system.parameters)

    def candidates(self) -> Iterator[Array]:
        scaled = (np.where(self.moving, self.system.sizes * k, self.start) for k in (1, 0.1, 10))
        for start in (self.start, *scaled):
            settled = self._settled(np.clip(start, self.system.low, self.system.high))
            guesses = [start]
            if settled is not None:
                # Newton's method converges slowly to the root of x² or √x, so try zero itself.
                faded = self.moving & (np.abs(settled) < 1e-3 * self.system.sizes)
                guesses = [settled, start, np.where(faded, 0.0, settled)]
            yield from (root for root in map(self._newton, guesses) if root is not None)

    def _jacobian(self, rates: Callable[[Array], Array], x: Array) -> Array:
        """The Jacobian of the moving states in scaled units, by differences, to save a compilation."""
        sizes = self.system.sizes
        steps = 1e-7 * (np.abs(x) + 1e-3 * sizes)
        differences = np.array([rates(moved) for moved in x + np.diag(steps)]) - rates(x)
        return (differences.T / steps * sizes / sizes[:, None])[np.ix_(self.moving, self.moving)]

    @np.errstate(all="ignore")
    def _settled(self, x: Array) -> Array | None:
        """The end of a run from ``x``, lengthened until it stops changing. None if it diverges."""
        speed, sizes = np.abs(self._jacobian(self.rates, x)).max(initial=0), self.system.sizes
        span = 10 / speed if 0 < speed < np.inf else 1.0
        unsettled, moved = 0, np.inf
        for _ in range(36):
            begin = dict(zip(self.plant.states, x, strict=True))
            try:
                run = simulate(self.plant, [0, span], self.inputs, initial=begin, rtol=1e-7)
            except DivergenceError:
                return None
            before, x, span = x, run.to_numpy()[-1, : len(x)], span * 4
            still, last, moved = self._near(x, before, 1e-5), moved, np.abs((x - before) / sizes).max()
            unsettled += not (still or 2 * last < moved < 1)  # A slow mode starts with small, growing moves.
            # A very slow mode also looks steady, but has no root nearby.
            if unsettled == 10 or (still and self._near(x, self._newton(x), 1e-2)):
                break
        return x

    def _near(self, x: Array, other: Array | None, tolerance: float) -> bool:
        allowed = tolerance * (np.abs(x) + 1e-3 * self.system.sizes)
        return other is not None and bool((np.abs(x - other) <= allowed).all())

    def _equations(self, x: Array) -> Callable[[Array], Array]:
        """The rates, or their `balances` if a conserved total or stiffness makes them nearly singular."""
        sizes = self.system.sizes
        jacobian = self._jacobian(self.rates, x) * (np.abs(x) / sizes + 1)[self.moving]
        jacobian = np.nan_to_num(jacobian / np.abs(jacobian).sum(axis=1, keepdims=True))
        if np.linalg.svd(jacobian, compute_uv=False).min(initial=1) > 1e-5:
            return self.rates
        return balances(self.plant, self.start, self.u, np.abs(x) + 1e-3 * sizes)

    @np.errstate(all="ignore")
    def _newton(self, guess: Array) -> Array | None:
        """Damped Newton steps x ← x - J⁺ f(x), in scaled states. None if no root within the bounds is met."""
        x, (sizes, low, high) = guess.copy(), (self.system.sizes, self.system.low, self.system.high)
        equations = self._equations(x)
        for _ in range(60):
            jacobian, residual = self._jacobian(equations, x), (equations(x) / sizes)[self.moving]
            if not (np.isfinite(jacobian).all() and np.isfinite(residual).all()):
                return None
            row_norms = np.abs(jacobian).sum(axis=1)
            if (np.abs(residual) <= 1e-12 * np.abs(jacobian) @ (np.abs(x) / sizes + 1e-3)[self.moving]).all():
                inside = (x >= low - 1e-9 * sizes) & (x <= high + 1e-9 * sizes)
                return np.clip(x, low, high) if inside.all() else None
            rows = np.where(row_norms > 0, row_norms, 1.0)
            step = np.linalg.lstsq(jacobian / rows[:, None], -residual / rows)[0]
            reach = np.abs(step / (np.abs(x) / sizes + 1)[self.moving]).max()
            x[self.moving] += step * sizes[self.moving] / max(1.0, reach)
        return None

    def washed_out(self, x: Array) -> list[str]:
        """The states at a lower bound of zero that would stay there whatever the rest of the plant did."""
        sizes = self.system.sizes
        dead = self.moving & (self.system.low == 0) & (x <= 1e-9 * sizes)
        while dead.any():
            revived = dead & (self.rates(np.where(dead, 0, x + sizes), 1.3 * self.u + 0.1) != 0)
            if not revived.any():
                break
            dead &= ~revived
        return [name for name, gone in zip(self.plant.states, dead, strict=True) if gone]
