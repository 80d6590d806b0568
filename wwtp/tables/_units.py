"""Units as plants write them, and conversion between them."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from wwtp._errors import WwtpError, warn
from wwtp.tables._spelling import folded


class Unit(NamedTuple):
    """A value in this unit is ``scale * value + offset`` in grams, metres, seconds, moles and kelvin."""

    scale: float
    powers: tuple[int, ...]
    offset: float = 0.0


def _units(powers: tuple[int, ...], scales: dict[str, float]) -> dict[str, Unit]:
    return {name: Unit(scale, powers) for names, scale in scales.items() for name in names.split()}


_FOOT, _GALLON = 0.3048, 3.785411784e-3
_PURE = (0, 0, 0, 0, 0)
_FACTORS = {
    **_units(_PURE, {"1": 1, "% percent pct": 0.01}),
    **_units(
        (1, 0, 0, 0, 0), {"ng": 1e-9, "μg ug": 1e-6, "mg": 1e-3, "g": 1, "kg": 1e3, "lb lbs": 453.59237}
    ),
    **_units((0, 1, 0, 0, 0), {"mm": 1e-3, "cm": 0.01, "dm": 0.1, "m": 1, "ft": _FOOT}),
    **_units((0, 0, 1, 0, 0), {"ms": 1e-3, "s sec secs second seconds": 1, "min mins minute minutes": 60}),
    **_units((0, 0, 1, 0, 0), {"h hr hrs hour hours": 3600, "d day days": 86400, "week weeks": 604800}),
    **_units((0, 0, 0, 1, 0), {"μmol umol micromol": 1e-6, "mmol": 1e-3, "mol": 1, "kmol": 1e3}),
    **_units((0, 3, 0, 0, 0), {"ml": 1e-6, "l liter litre": 1e-3, "ML Ml": 1e3, "gal": _GALLON}),
    **_units((0, 3, -1, 0, 0), {"cfm scfm": _FOOT**3 / 60, "cfh scfh": _FOOT**3 / 3600, "cfs": _FOOT**3}),
    **_units((0, 3, -1, 0, 0), {"gpm": _GALLON / 60, "gpd": _GALLON / 86400, "mgd": _GALLON * 1e6 / 86400}),
    **_units((0, 3, -1, 0, 0), {"lps": 1e-3, "lpm": 1e-3 / 60, "mld": 1e3 / 86400, "m3h": 1 / 3600}),
    **_units((1, -3, 0, 0, 0), {"ppm": 1, "ppb": 1e-3}),  # in water
    **_units((1, -1, -2, 0, 0), {"pa": 1e3, "hpa mbar": 1e5, "kpa": 1e6, "bar": 1e8, "psi": 6894757.293}),
    **_units((1, 2, -3, 0, 0), {"w": 1e3, "kw": 1e6}),
}
_TEMPERATURE = (0, 0, 0, 0, 1)
_TEMPERATURES = {
    **dict.fromkeys(["k", "kelvin"], Unit(1, _TEMPERATURE)),
    **dict.fromkeys(["c", "°c", "oc", "degc", "celsius"], Unit(1, _TEMPERATURE, 273.15)),
    **dict.fromkeys(["f", "°f", "of", "degf", "fahrenheit"], Unit(5 / 9, _TEMPERATURE, 459.67 * 5 / 9)),
}
# What is weighed, as in "mg N/L", does not change the scale.
_SUBSTANCE = r"(?:(?<=g)|\bas |\b)\(?-?(?:COD|BOD5?|[TV]?SS|O2|(?:NH[34]-|NO[23x]-)?N|(?:PO4-)?P)\b\)?"
_GAS_VOLUME = r"\b[NnS]m(?=\^?3)"
_IN_BRACKETS = re.compile(r"(.*?)\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\])")


def parse_unit(text: str) -> Unit | None:
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if folded(text) in _TEMPERATURES:
        return _TEMPERATURES[folded(text)]
    if re.fullmatch(r"% ?sat\w*\.?", text, re.IGNORECASE):
        return _FACTORS["%"]
    text = re.sub(_GAS_VOLUME, "m", re.sub(_SUBSTANCE, " ", text).replace(" per ", "/"))
    if not text.strip() or re.search(r"\)\s*[^\s/]|/[^()]*\([^)]*/", text):
        return None
    scale, powers = 1.0, np.array(_PURE)
    # All that follows a slash divides: mg/L/h, mg/(L h) and mg/L.h are one unit.
    for part, factors in enumerate(text.split("/")):
        for factor in re.findall(r"[^\s()·⋅*.]+", factors.replace("**", "^")):
            named = re.fullmatch(r"(.+?)(?:\^?(-?[1-4]))?", factor)
            assert named is not None
            unit = _FACTORS.get(named[1]) or _FACTORS.get(named[1].lower())
            if unit is None:
                return None
            power = int(named[2] or 1) * (-1 if part else 1)
            scale, powers = scale * unit.scale**power, powers + power * np.array(unit.powers)
    return Unit(scale, tuple(powers.tolist()))


def split_unit(name: str) -> tuple[str, str]:
    """``DO (mg/L)`` as ``DO`` and ``mg/L``."""
    match = _IN_BRACKETS.fullmatch(unicodedata.normalize("NFKC", name)) if len(name) < 200 else None
    return (match[1], (match[2] or match[3] or "").strip()) if match else (name, "")


def looks_like_unit(cell: str) -> bool:
    written = (
        r"[-–]+|[(\[].*[)\]]|\S{1,5}/\S{1,5}|°.*|ph|ntu|fnu|rpm|hz|m[av]|s\.?u\.?|units?|[dmyhs:./ -]{5,}"
    )
    return bool(re.fullmatch(written, cell, re.IGNORECASE)) or parse_unit(cell) is not None


def unit_ending(name: str, like: str) -> str:
    """The unit that ends a name such as ``Flow.SCFM`` or ``time_s``, if it measures what ``like`` does."""
    wanted, words = parse_unit(like), re.split(r"[\s._,]+", name)
    for ending in ("/".join(words[-2:]), words[-1]):
        unit = parse_unit(ending)
        # A lone letter is more often a name, as S and D are, than a unit.
        if wanted and unit and unit.powers == wanted.powers != _PURE and len(name) > 1:
            return ending
    return ""


def convert(values: np.ndarray, unit: str, wanted: str, what: str, name: str) -> np.ndarray:
    """``values`` in the ``wanted`` unit. ``what`` describes their column, and ``name`` is its model name."""
    if not unit or not wanted or unit == wanted:
        return values
    source, target = parse_unit(unit), parse_unit(wanted)
    remedy = f"If that is wrong, state its unit with --unit {name}=UNIT (file_units= in Python)."
    if source is None or target is None:
        if folded(unit) != folded(wanted):
            warn(f"{what} is marked {unit!r}. No conversion is known, so it is taken as {wanted}. {remedy}")
        return values
    if source.powers != target.powers:
        raise WwtpError(f"{what} is in {unit}, which cannot be converted to {wanted} for {name}. {remedy}")
    if (
        re.search(_GAS_VOLUME, unicodedata.normalize("NFKC", unit + " " + wanted))
        and "scf" in (unit + wanted).lower()
    ):
        warn(f"{what} was converted from {unit} to {wanted} by volume, as if at one standard temperature.")
    ratio = source.scale / target.scale
    ratio = 1.0 if abs(ratio - 1) < 1e-12 else ratio  # mg/L to g/m³ must not change the last digit.
    return values * ratio + (source.offset - target.offset) / target.scale
