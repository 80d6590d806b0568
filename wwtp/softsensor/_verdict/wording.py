"""What the parts of the verdict share: a warning with its remedy, and the way that numbers are written."""

from typing import NamedTuple

from wwtp._core.model import Model


class Finding(NamedTuple):
    """A reason not to rely on a run or a level, and what to do about it, as clauses with no full stop."""

    text: str
    remedy: str
    names_a_better_baseline: bool = False
    is_warning: bool = True


def figure(value: float) -> str:
    """Three digits, with no exponent for the thousands that sludge is counted in."""
    return f"{float(f'{value:.3g}'):g}"


def with_unit(value: float, unit: str | None) -> str:
    return f"{figure(value)} {unit or ''}".strip()


def valued(plant: Model, name: str, value: float) -> str:
    return f"{name} = {with_unit(value, plant.units.get(name))}"
