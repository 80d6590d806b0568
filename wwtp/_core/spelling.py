"""What one cell holds: a number, a date, a time of day, a mark for "no value", or text."""

import functools
import re
import unicodedata
from typing import Literal

Kind = Literal["empty", "missing", "number", "date", "clock", "text"]
VALUES: tuple[Kind, ...] = ("number", "date", "clock")
CONTENTS: tuple[Kind, ...] = (*VALUES, "text")

# Appended to a workbook's numeric cells, so that 1.234 is never read as having a thousands separator.
STORED = "e0"

_MISSING = re.compile(
    r"[-–—?*_./]+|#[a-z/0]+[!?]?|n[./]? ?[adm]\.?|nan|nat|null|none|nil|missing|[+-]?inf(inity)?|∞"
    r"|bdl|<\s*[a-z]+"
    r"|bad( input| data| quality)?|no (data|sample|result|value)|err(or)?|i/o timeout|comm fail|calc failed"
    r"|shutdown|scan off|pt created|not connect(ed)?|(over|under) ?range|invalid|offline",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"[<>≤≥(]?=? ?[+-]?[.,]?\d(?:[.,']?\d| (?=\d{3}))*\.?(?:[ed][+-]?\d+)?[-)]?(?: ?%)?", re.IGNORECASE
)
# Spellings in which a mark can only be the decimal one, or the other can only separate thousands.
DECIMAL_EVIDENCE = {
    mark: rf"^[<>+-]?\s*((\d{{4,}}|0?|[\d{other} ']*[{other} ']\d{{3}})\{mark}\d+|\d+\{mark}(\d\d?|\d{{4,}})"
    rf"|\d{{1,3}}(\{other}\d{{3}}){{2,}})$"
    for mark, other in (".,", ",.")
}
_CLOCK = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d(:\d\d(\.\d+)?)?( ?[ap]\.?m\.?)?", re.IGNORECASE)

# How a month's name starts in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    "jan|jän|ene|gen", "feb|f[eé]v", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "ma[yig]|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|ao[uû]|ago", "sep|set", "o[ck]t|ott|out", "nov", "de[cz]|déc|dic",
)  # fmt: skip
_WEEKDAY = r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |d-)"

# Spellings that are rewritten as "date hour:minute...". Python and Arrow must both accept the patterns.
REWRITES = {
    r"^((?:19|20)\d\d-[01]\d)$": r"\1-01",
    r"^(\d{4}-\d\d-\d\d)[T ](\d\d)$": r"\1 \2:00",
    r"^(\d{4})(\d\d)(\d\d)[T _]?(\d\d):?(\d\d):?(\d\d)(Z?)$": r"\1-\2-\3 \4:\5:\6\7",
    r"^(\d{4})(\d\d)(\d\d)[T _]?(\d\d):?(\d\d)$": r"\1-\2-\3 \4:\5",
    r"^(\d+[-./]\d+[-./]\d+)[ T_-](\d\d?)[.-](\d\d)[.-](\d\d)$": r"\1 \2:\3:\4",
    r"^(\d+[-./]\d+[-./]\d+) (\d\d?)[.h](\d\d)$": r"\1 \2:\3",
    r"^(\d+[-./]\d+[-./]\d+) (\d\d?) ?([AaPp][Mm])$": r"\1 \2:00 \3",
    r"^(\d\d?:[\d:.]+(?: ?[AaPp][Mm])?),? (\d+[-./ ]\w+[-./ ]\d+)$": r"\2 \1",
    r"^([A-Za-z ]+ \d\d?) (\d\d:\d\d:\d\d(?: [A-Z]+)?) (\d{4})$": r"\1 \3 \2",
    r"^(\d\d?[-/]?[A-Za-z]{3}[-/]?\d+):(\d\d:.*)$": r"\1 \2",
}
ZONE_AFTER_STAMP = r" ?\[?([A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+)\]?$"
HOUR = re.compile(r"(.*?)(?:^|[\sT_,-]+(?:at )?)(\d+)")
AFTER_HOUR = re.compile(
    r"([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?(?:uhr|hrs|h)\b)?"  # minutes and seconds
    r" ?(?:([ap])\.? ?m\.?)?"
    r" ?([a-z]*) ?(?:([+-])(\d\d?):?(\d\d)?)?"  # a zone's name, or its offset
)


def plain(text: str) -> str:
    """Full-width and typographic characters as their ordinary ones."""
    if text.isascii():
        return text
    # NFKC would turn 10³ into 103.
    parts = re.split("([⁰¹²³⁴-⁹])", text)
    parts[::2] = [unicodedata.normalize("NFKC", part) for part in parts[::2]]
    return re.sub("[−–‐]", "-", "".join(parts)).replace("’", "'")


def folded(name: str) -> str:
    """A name for comparing: case-folded, NFKC-normalized, and without spaces or underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


@functools.lru_cache(maxsize=4096)
def date_fields(text: str) -> tuple[str, str, str, bool] | None:
    """A date's three numbers as written, and whether the month was named. A named month comes second."""
    text = re.sub(_WEEKDAY, "", plain(text).lower().strip())
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b| de(?= )|[年月日년월일]", " ", text)
    if compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        return compact[1], compact[2], compact[3], False
    if numeric := re.fullmatch(r"(\d{1,4})([-./ ]) ?(\d\d?)\2 ?(\d{4}|\d\d?)[. ]?", text):
        return numeric[1], numeric[3], numeric[4], False
    words = re.findall(r"\d+|[^\W\d]+|[^-./, ]", text)
    numbers = [word for word in words if word.isdecimal() and len(word) <= 4]
    if len(words) == 3 and len(numbers) == 2 and words[2] in numbers:
        name = words[1] if words[0] in numbers else words[0]
        for month, start in enumerate(_MONTHS, 1):
            if re.match(start, name):
                return numbers[0], str(month), numbers[1], True
    return None


def _is_date(text: str) -> bool:
    text = re.sub(ZONE_AFTER_STAMP, "", text)
    for pattern, replacement in REWRITES.items():
        text = re.sub(pattern, replacement, text)
    head, colon, tail = text.partition(":")
    if colon:
        with_hour = HOUR.fullmatch(head)
        head = with_hour[1] if with_hour and AFTER_HOUR.fullmatch(tail.lower()) else ""
    return date_fields(head) is not None


def kind(cell: str) -> Kind:
    if not cell:
        return "empty"
    if len(cell) > 80:
        return "text"
    text = plain(cell)
    if _NUMBER.fullmatch(text):
        return "date" if text.count(".") >= 2 and _is_date(text) else "number"
    if _MISSING.fullmatch(text):
        return "missing"
    if _CLOCK.fullmatch(text):
        return "clock"
    return "date" if _is_date(text) else "text"
