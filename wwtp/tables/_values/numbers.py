"""Columns of text as numbers, with a count of the cells that held none."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wwtp._core.errors import WwtpError, counted, option, quoted, warn
from wwtp._core.spelling import DECIMAL_EVIDENCE, folded, kind, plain
from wwtp._core.time_parser.columns_of_text import Heading, distinct, null_unless
from wwtp.tables._form import SHARE_OF_LIMIT
from wwtp.tables._layout.header import UNIT_LABEL
from wwtp.tables._layout.table import Table
from wwtp.tables._values.units import Remark, looks_like_unit, measures, parse_unit, split_unit

_PLAIN = r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_AMBIGUOUS = r"^[<>+-]?\s*[1-9]\d{0,2}[.,]\d{3}$"
_DECORATED = re.compile(r"([<≤]=?|\()? ?([+-]?) ?([.,]?\d(?:[\d.,']| \d)*)(?:[eEdD]([+-]?\d+))?(.*)")
_SWITCH = {"true": 1.0, "on": 1.0, "yes": 1.0, "false": 0.0, "off": 0.0, "no": 0.0}
# The names of columns that describe the values beside them, and the flags in each that mark a bad value.
ROLES = {
    "unit": UNIT_LABEL,
    "quality": r"(data|opc)?quality(code|flag)?|qualität|status(code)?",
    "validity": r"(is)?(valid(ity)?|good)|gültig(keit)?",
}
_BAD = {"quality": r"bad|invalid|error|fault|fail", "validity": r"0([.,]0*)?(e0)?$|false|no?$|bad|invalid"}
Beside = Mapping[str, pa.ChunkedArray]
_SENTINELS = (-999.0, -999.9, -9999.0, -99999.0)


@dataclass
class Series:
    """A column's or a tag's values, NaN where there is none, and counts of the cells to warn about."""

    name: str
    what: str  # How messages refer to it.
    values: np.ndarray
    unit: str
    unit_source: str
    rows: np.ndarray | None = None  # A tag's rows in the table. A column has them all.
    left_out: Counter[str] = field(default_factory=Counter)
    below_limit: int = 0
    in_brackets: int = 0

    @property
    def has_values(self) -> bool:
        return not np.isnan(self.values).all()


def column_series(table: Table, position: int) -> Series:
    """A column, with any that follow it to give its unit or quality, such as "Unit" or "DO quality"."""
    heading, beside = table.headings[position], {}
    own = re.escape(folded(split_unit(heading.name)[0]))
    for j, other in enumerate(table.headings[position + 1 : position + 3], position + 1):
        name = folded(other.name)
        roles = [role for role in ROLES if re.fullmatch(rf"({own}\W?)?({ROLES[role]})(#\d+)?", name)]
        if not roles or name == "status":  # That is the whole row's, or a machine's.
            break
        beside[roles[0]] = table.column(j)
    return to_series(table, table.column(position), heading, table.describe(position), beside)


def to_series(table: Table, texts: pa.ChunkedArray, heading: Heading, what: str, beside: Beside) -> Series:
    """The cells as numbers, with the unit and the quality flags that stand ``beside`` them."""
    mark = _decimal_mark(table, texts, what)
    # Beside decimal commas a point may separate thousands: such cells fail the cast, and are read singly.
    simple = texts if mark == "." else pc.replace_substring(pc.replace_substring(texts, ".", "!"), ",", ".")
    present = pc.not_equal(texts, "")
    try:
        floats = null_unless(simple, present).cast(pa.float64())
    except pa.ArrowInvalid:
        floats = null_unless(simple, pc.match_substring_regex(simple, _PLAIN)).cast(pa.float64())
    unit, source = _unit(table, heading, beside.get("unit"))
    series = Series(heading.name, what, np.array(floats.to_numpy()), unit, source)
    odd = present.to_numpy() & ~np.isfinite(series.values)
    if odd.any():
        series.values[odd] = _read_odd_cells(table, texts.filter(odd), mark, series)
    unwanted = np.isin(series.values, [float(text) for text in table.form.missing if re.match(_PLAIN, text)])
    if unwanted.any():
        series.left_out.update(texts.filter(unwanted).to_pylist())
        series.values[unwanted] = np.nan
    for role in beside.keys() - {"unit"}:
        _apply_flags(series, role, beside[role])
    return series


def _unit(table: Table, heading: Heading, column: pa.ChunkedArray | None) -> tuple[str, str]:
    """A series' unit and where it was found. Several units are joined in one that cannot be converted."""
    written = [] if column is None else [each for each in pc.unique(column).to_pylist() if each.strip("-–1")]
    units = {parse_unit(each) or folded(each): each for each in written if looks_like_unit(each)}
    # A single letter may label a treatment unit, and overrules no heading that it does not fit.
    is_label = all(
        re.fullmatch("[A-Z]", each) and not measures(each, heading.unit) for each in units.values()
    )
    if units and not (is_label and parse_unit(heading.unit)):
        return " and ".join(units.values()), "the column of units"
    if not heading.unit:
        known = table.known.get("units", {}).get(heading.name, "")
        return (Remark(written[0]), "the column of units") if written else (known, "an earlier run")
    return heading.unit, heading.unit_source


def _apply_flags(series: Series, role: str, flags: pa.ChunkedArray) -> None:
    """Leave out the values that are flagged as bad, and name any flags whose meaning is not known."""
    cells, which = distinct(flags)
    # In OPC's codes, 192 is good and all below 64 are bad.
    codes = [str(code) for code in range(64) if "192" in cells]
    is_bad = np.array([cell in codes or bool(re.match(_BAD[role], cell.lower())) for cell in cells], bool)
    if count := int((is_bad[which] & ~np.isnan(series.values)).sum()):
        series.left_out["bad quality"] += count
        series.values[is_bad[which]] = np.nan
    if len(kept := {cells[i].lower() for i in np.unique(which[~np.isnan(series.values)])} - {""}) > 1:
        listed = ", ".join(map(quoted, sorted(kept)[:5]))
        warn(f"{series.what}: kept the values flagged {listed}. If a flag marks a fault, delete its rows.")


def _decimal_mark(table: Table, texts: pa.ChunkedArray, what: str) -> str:
    """The mark to assume where a cell, like 1.234, does not tell."""
    if table.form.decimal:
        return table.form.decimal
    has_commas = (b"," in bytes(chunk.buffers()[2] or b"") for chunk in texts.chunks)  # quicker than by cell
    if table.separator == "," and "," not in table.decimal_marks and not any(has_commas):
        return "."
    shown = [mark for mark in ".," if _any_match(texts, DECIMAL_EVIDENCE[mark])]
    if len(shown) == 1:
        return shown[0]
    ambiguous = texts.filter(pc.match_substring_regex(texts, _AMBIGUOUS))
    if not len(ambiguous):
        return "."
    shown = shown or table.decimal_marks
    # Files with semicolons usually have decimal commas, so there it is the point that is ambiguous.
    usual, unusual = ",." if table.separator == ";" else ".,"
    if len(shown) == 1:
        return shown[0]
    if not shown and not pc.any(pc.match_substring(ambiguous, unusual)).as_py():
        return usual
    example = ambiguous[0].as_py()
    raise WwtpError(
        f"{what} holds {example!r}, whose mark may be a decimal mark or a thousands separator. "
        f"Give {option('decimal', 'point or --decimal comma')}."
    )


def _any_match(texts: pa.ChunkedArray, pattern: str) -> bool:
    return any(pc.any(pc.match_substring_regex(chunk, pattern)).as_py() for chunk in texts.chunks)


def _read_digits(digits: str, mark: str, insist: bool) -> float:
    """An unsigned number with either decimal mark. ``mark`` is tried first, or alone if we ``insist``."""
    for decimal in mark if insist else mark + ".,":
        whole, _, fraction = digits.partition(decimal)
        grouped = re.fullmatch(r"\d*|[1-9]\d{0,2}([.,' ])(\d{2,3}\1)*\d{3}", whole)
        if grouped and re.fullmatch(r"\d*", fraction) and whole + fraction:
            return float(re.sub(r"\D", "", whole) + "." + fraction)
    return math.nan


def _read_odd_cells(table: Table, texts: pa.ChunkedArray, mark: str, series: Series) -> np.ndarray:
    spellings, which = distinct(texts)
    is_switch = not np.isfinite(series.values).any() and all(
        text.lower() in _SWITCH or kind(text) == "missing" for text in spellings
    )
    values = []
    for text, count in zip(spellings, np.bincount(which).tolist(), strict=True):
        value = _SWITCH.get(text.lower(), math.nan)
        value = value if is_switch else _read_cell(table, text, count, mark, series)
        if plain(text).startswith(("<", "≤")) and math.isfinite(value):
            series.below_limit += count
            value *= SHARE_OF_LIMIT[table.form.below_limit]
        elif not math.isfinite(value) or text in table.form.missing:
            value = math.nan
            series.left_out[text] += count
        values.append(value)
    return np.array(values)[which]


def _read_cell(table: Table, text: str, count: int, mark: str, series: Series) -> float:
    parts = _DECORATED.fullmatch(plain(text)) if len(text) < 80 else None
    if parts is None:
        return math.nan
    before, sign, digits, exponent, after = parts.groups()
    after = after.strip()
    value = _read_digits(digits, mark, insist=bool(table.form.decimal))
    if exponent:  # A number with an exponent has no thousands separator.
        mantissa = digits.replace(",", ".")
        value = float(f"{mantissa}e{exponent}") if re.fullmatch(r"\d*\.?\d*", mantissa) else math.nan
    if math.isnan(value) or (before == "(") != (after == ")"):
        return math.nan
    if after in (")", "-"):
        series.in_brackets += count * (after == ")")
        sign = "-"
    elif after:
        unit = parse_unit(after)
        # A single letter after a result is a laboratory's flag more often than a unit.
        if unit is None or (len(after) == 1 and after != "%") or unit != parse_unit(series.unit or after):
            return math.nan
        if not series.unit:
            series.unit, series.unit_source = after, "its cells"
    return -value if sign == "-" else value


def require_values(parts: Sequence[Series]) -> None:
    """Refuse a quantity that has no value in any of its ``parts``."""
    if not any(part.has_values for part in parts):
        found = [text for part in parts for text, _ in part.left_out.most_common(1)]
        example = f", only cells like {quoted(found[0])}" if found else ""
        is_below = any(part.below_limit for part in parts)
        remedy = f"Give {option('below_limit', 'half')}" if is_below else "Choose another column"
        raise WwtpError(f"{parts[0].what} holds no numbers{example}. {remedy}.")


def report(table: Table, read: Iterable[Series]) -> None:
    """Warn of the cells of a file that were left out or reinterpreted."""
    columns = {series.name: series for series in read}
    lost = {name: series.left_out for name, series in columns.items() if series.left_out}
    if lost:
        listed = "; ".join(
            f"{cells.total():,} in {quoted(name)} ({', '.join(map(quoted, _examples(cells)))})"
            for name, cells in list(lost.items())[:8]
        )
        more = f"; the rest in {counted(len(lost) - 8, 'more column')}" if len(lost) > 8 else ""
        total = counted(sum(cells.total() for cells in lost.values()), "cell")
        warn(f"{table.name}: left out {total} without a usable number: {listed}{more}.")
    if below := sum(series.below_limit for series in columns.values()):
        share = SHARE_OF_LIMIT[table.form.below_limit]
        fate = "left out" if math.isnan(share) else f"taken as {share:g} times the limit"
        warn(
            f"{table.name}: {counted(below, 'result')} below a detection limit: {fate}. "
            f"Choose with {option('below_limit', '|'.join(SHARE_OF_LIMIT))}."
        )
    for name, series in columns.items():
        if series.in_brackets:
            warn(
                f"{table.name}: took {counted(series.in_brackets, 'number')} in brackets in "
                f"{quoted(name)} as negative."
            )
        sentinels = series.values[np.isin(series.values, _SENTINELS)]
        if len(sentinels) and np.nanmedian(series.values) >= 0:
            warn(
                f"{table.name}: kept {sentinels[0]:g} as a value in {quoted(name)}. "
                f"If it means missing data, give --missing={sentinels[0]:g} (missing= in Python)."
            )


def _examples(cells: Counter[str]) -> list[str]:
    """A few spellings, the unexpected ones first."""
    return sorted((text for text, _ in cells.most_common(50)), key=lambda text: kind(text) == "missing")[:3]
