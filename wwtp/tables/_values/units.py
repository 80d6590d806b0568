"""Units as plants write them: finding one in a name, and converting between them."""

import functools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wwtp._core.errors import WwtpError, warn
from wwtp._core.spelling import folded
from wwtp._core.time_units import OTHER_LANGUAGES, SECONDS_IN


class Unit(NamedTuple):
    """A value in this unit is ``scale * value + offset`` in grams, metres, seconds, moles and kelvin."""

    scale: float
    powers: tuple[int, ...]
    offset: float = 0.0


class Remark(str):
    """Words in a name's brackets that are not known to be a unit, such as ``north``."""


def _units(powers: tuple[int, ...], scales: dict[str, float]) -> dict[str, Unit]:
    return {name: Unit(scale, powers) for names, scale in scales.items() for name in names.split()}


_FOOT, _GALLON = 0.3048, 3.785411784e-3
_PURE, _TIME, _TEMPERATURE = (0, 0, 0, 0, 0), (0, 0, 1, 0, 0), (0, 0, 0, 0, 1)
_FACTORS = {
    **_units(_PURE, {"1": 1, "100": 100, "1000": 1000, "% percent pct": 0.01}),
    **_units((1, 0, 0, 0, 0), {"ng": 1e-9, "μg ug мкг": 1e-6, "mg milligrams мг": 1e-3, "g г": 1}),
    **_units((1, 0, 0, 0, 0), {"kg кг": 1e3, "lb lbs": 453.59237}),
    **_units((0, 1, 0, 0, 0), {"mm": 1e-3, "cm": 0.01, "dm дм": 0.1, "m meters м": 1, "ft feet": _FOOT}),
    **_units(_TIME, SECONDS_IN),
    **_units(_TIME, {name: SECONDS_IN[unit] for name, unit in OTHER_LANGUAGES.items()}),
    **_units((0, 0, 0, 1, 0), {"μmol umol micromol": 1e-6, "mmol": 1e-3, "mol": 1, "kmol": 1e3}),
    **_units((0, 3, 0, 0, 0), {"ml": 1e-6, "l liter litre л": 1e-3, "ML Ml": 1e3, "gal gallons": _GALLON}),
    **_units((0, 3, -1, 0, 0), {"cfm scfm": _FOOT**3 / 60, "cfh scfh": _FOOT**3 / 3600, "cfs": _FOOT**3}),
    **_units((0, 3, -1, 0, 0), {"gpm": _GALLON / 60, "gpd": _GALLON / 86400, "mgd": _GALLON * 1e6 / 86400}),
    **_units((0, 3, -1, 0, 0), {"lps": 1e-3, "lpm": 1e-3 / 60, "lph": 1e-3 / 3600, "mld": 1e3 / 86400}),
    **_units((1, -3, 0, 0, 0), {"ppm": 1, "ppb": 1e-3}),  # in water
    **_units((1, -1, -2, 0, 0), {"pa": 1e3, "hpa mbar": 1e5, "kpa": 1e6, "bar": 1e8, "psi": 6894757.293}),
    **_units((1, 2, -3, 0, 0), {"w": 1e3, "kw": 1e6}),
    **_units((1, 2, -2, 0, 0), {"kwh": 3.6e9, "mwh": 3.6e12}),
}
_TEMPERATURES = {
    **dict.fromkeys(["k", "kelvin"], Unit(1, _TEMPERATURE)),
    **dict.fromkeys(["c", "celsius"], Unit(1, _TEMPERATURE, 273.15)),
    **dict.fromkeys(["f", "fahrenheit"], Unit(5 / 9, _TEMPERATURE, 459.67 * 5 / 9)),
}
# The substance in a unit, as in "mg N/L", does not change the scale.
_SUBSTANCE = r"(?:(?<=g)|\bas |\b)\(?-?(?:COD|BOD5?|[TV]?SS|O2|(?:NH[34]-|NO[23x]-)?N|(?:PO4-)?P)\b\)?"
_GAS_VOLUME = r"(?i)\b(?:[nsbaн](?=[mм]\^?3)|n(?=l\b))"
_RESPELLINGS = {
    _SUBSTANCE: " ",
    _GAS_VOLUME: "",
    r"(?i)^% ?sat\w*\.?$": "%",
    r"(?i)cu(?:bic)?[ /](m|ft|feet)\w*": r"\g<1>3",
    r"(?i)[ /]per[ /]": "/",
    r"(?i)^(m3|[μumk]g)p?(l|m3|s|sec|min|hr?|(?<!mg)d|day)$": r"\1/\2",  # mgL, m3h, m3ph
}

_BRACKETS = r"(?<=.)(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\])"
# A word of a name ends at punctuation, and within AirFlow, DOmgL, DO% or 溶解氧mg.
_WORD_BREAK = r"(?<=[A-Za-z][a-z]{2})[A-Z]|(?<=[A-Z]{2})[a-z]{2}|(?<!\d\d)[%°]|(?<=[\u3040-\ud7af])[a-zA-Z]"
_WORD = re.compile(rf"(?:[^\W_]|[%°])(?:(?!{_WORD_BREAK})[^\W_]|\^)*")
# Short words are more often labels than units: S_in, FT-201, Tank M2, ML for mixed liquor.
_SHORT = r"(?!(?:\w?[mм]3|ft3|mg|kg|KG|lb|kW|oC|oF)$)(?i:[^\W\d]{1,2}\d?|bar|meters|\d+)"
_PLACE = r"(?i)(tank|basin|zone|train|line|lane|cell|unit|reactor|digester|pump|probe|sensor|becken)[\W_]*$"
_UNCONVERTED = r"mA|mV|Hz|(?i:ntu|fnu|rpm|[a-z]*cf[mhd]|[ns]lpm|cmh)"
_UNIT_LIKE = r"[-–]+|[(\[].*[)\]]|\S{1,5}/\D\S{0,8}|[°%].*|.* per .*|ph|m[av]|s\.?u\.?|[dmyhs:./ -]{5,}"
_QUOTIENT = r"(?!w/|m(?:in|ax)/m|sec/)([^\W_]+)(?:/| per )([^\W_]+)"
_MULTIPLIER = r"(?i)(?:(?<![a-z])x|[×*]) ?10+\b|[(\[]10\d+ |10\^|thousand|million"


@functools.lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    degrees = re.sub(r"^(°|o|deg(rees?)?|grad)[./]?", "", folded(text).replace("°с", "°c"))
    if degrees in _TEMPERATURES:
        return _TEMPERATURES[degrees]
    for pattern, replacement in _RESPELLINGS.items():
        text = re.sub(pattern, replacement, text)
    if not re.search(r"[\w%]", text) or re.search(r"\)\s*[^\s/]|/[^()]*\([^)]*/", text):
        return None
    scale, powers = 1.0, np.array(_PURE)
    # All that follows a slash divides: mg/L/h, mg/(L h) and mg/L.h are one unit.
    for part, factors in enumerate(text.split("/")):
        for factor in re.findall(r"[^\s()·⋅*.]+", factors.replace("**", "^")):
            named = re.fullmatch(r"(.+?)(?:\^?(-1|-?[2-4]))?", factor)
            assert named is not None
            unit = _FACTORS.get(named[1]) or _FACTORS.get(named[1].lower())
            if unit is None:
                return None
            power = int(named[2] or 1) * (-1 if part else 1)
            scale, powers = scale * unit.scale**power, powers + power * np.array(unit.powers)
    return Unit(scale, tuple(powers.tolist()))


def measures(text: str, like: str) -> bool:
    """Whether both are units of one quantity."""
    unit, other = parse_unit(text), parse_unit(like)
    return unit is not None and other is not None and unit.powers == other.powers


def looks_like_unit(cell: str) -> bool:
    return bool(re.fullmatch(f"{_UNIT_LIKE}|{_UNCONVERTED}", cell, re.IGNORECASE) or parse_unit(cell))


def _is_unmistakable(text: str) -> bool:
    """Whether a unit could not be a label, as ``S``, ``FT``, ``1_h`` or the ``min`` of "minimum" could."""
    words = _WORD.findall(text)
    is_short = all(re.fullmatch(_SHORT, word) for word in words) and not re.match("([NS]?M3|[MU]G|ML)/", text)
    return not (is_short or words[0] == "1" or measures(words[0], "s"))


def _units_in(name: str) -> Iterator[tuple[str, int, int]]:
    """Each run of words that is a unit, with its start and end: from the left, the longest first."""
    words = list(_WORD.finditer(name))
    for number, first in enumerate(words):
        if re.fullmatch(f"{_SUBSTANCE}|[Oo]f|OF|10+", first[0]):
            continue
        for last in reversed(words[number : number + 5]):
            written = name[first.start() : last.end()]
            if re.search(r"[)\],;]| [(\[]|[ _.]1(?!\d)", written) or name[last.end() :].startswith("/"):
                continue
            # Without exponents, whatever stands between the words divides: mg_L, m3.h, mg/L h.
            has_exponents = re.search(r"[-−][1-4]$", written) and "/" not in written
            text = re.sub("_", " ", written) if has_exponents else "/".join(_WORD.findall(written))
            if unit := parse_unit(text):
                yield written if parse_unit(written) == unit else text, first.start(), last.end()


def _find_unit(name: str, like: str) -> tuple[str, int, int] | None:
    """The likeliest unit in a name, with its start and end. It may be one that cannot be converted."""
    brackets = [((each[1] or each[2] or "").strip(), *each.span()) for each in re.finditer(_BRACKETS, name)]
    brackets = [each for each in brackets if not each[0].isdecimal()]
    for candidates in ([each for each in brackets if parse_unit(each[0])], list(_units_in(name))):
        # A word like F or min is a unit only if it fits, and not at the start, in "Tank F" or in TT-F-201.
        fitting = [
            (text, start, end)
            for text, start, end in candidates
            if measures(text, like) and not measures(text, "1") and not re.search(_PLACE, name[:start])
            if start or len(text) > (1 if text == name else 3)
            if len(text) > 2 or not re.match(r"[-_]\d{3}", name[end:])
        ]
        clear = [each for each in candidates if _is_unmistakable(each[0])]
        if found := [each for each in fitting if not clear or each[1] <= clear[0][1]] or clear:
            scaled = re.search(_MULTIPLIER, name[: found[0][1]] + " " + name[found[0][2] :])
            return (f"{found[0][0]} times a factor", 0, 0) if scaled else found[0]
    if marked := [each for each in brackets if looks_like_unit(each[0]) or re.search(_MULTIPLIER, each[0])]:
        return marked[-1]
    for each in re.finditer(rf"(?<=[\W_])(?:{_QUOTIENT}|{_UNCONVERTED})(?![^\W_])", name):
        # One known side makes a quotient a unit, as in m3/fortnight or t/h, but not in F/M or min/max.
        sides = [side for side in each.groups() if side and (side.islower() or side in ("MG", "ML"))]
        if not each[1] or any(map(parse_unit, sides)):
            return each[0], *each.span()
    return (Remark(brackets[-1][0]), *brackets[-1][1:]) if brackets else None


def split_unit(name: str, like: str = "") -> tuple[str, str]:
    """``Air (m3/h) PV`` or ``Air_m3_h_PV`` as the name without its unit and brackets, and the unit.

    A word that may as well be a label, as in ``Temp_F``, counts only if it measures what ``like`` does.
    With no unit in the name, the second part is any `Remark` in brackets.
    """
    text = unicodedata.normalize("NFKC", name)
    if len(text) >= 200 or (found := _find_unit(text, like)) is None:
        return re.sub(r" ?\(\d+\)$", "", name), ""
    unit, start, end = found
    bare = re.sub(_BRACKETS, "", text[:start] + text[end:])
    return " ".join(bare.split()).strip("_.,;:/- ") or name, unit


def convert(values: np.ndarray, unit: str, wanted: str, what: str, name: str) -> np.ndarray:
    """``values`` in the ``wanted`` unit. ``what`` describes their column, and ``name`` is its model name."""
    if not unit or not wanted.strip("-–") or unit == wanted:
        return values
    source, target = parse_unit(unit), parse_unit(wanted)
    if source is None or target is None or source.powers != target.powers:
        if folded(unit) == folded(wanted):
            return values
        remedy = f"If that is wrong, state its unit with --unit {name}=UNIT (file_units= in Python)."
        if isinstance(unit, Remark) or not looks_like_unit(wanted):  # A model may have a free label.
            warn(f"{what} is marked {unit!r}. No conversion is known, so it is taken as {wanted}. {remedy}")
            return values
        raise WwtpError(f"{what} is in {unit}, which cannot be converted to {wanted} for {name}. {remedy}")
    both = unicodedata.normalize("NFKC", f"{unit} {wanted}")
    if re.search(_GAS_VOLUME, both) and "scf" in both.lower():
        warn(f"{what} was converted from {unit} to {wanted} by volume, as if at one standard temperature.")
    ratio = source.scale / target.scale
    ratio = 1.0 if abs(ratio - 1) < 1e-12 else ratio  # mg/L to g/m³ must not change the last digit.
    return values * ratio + (source.offset - target.offset) / target.scale
