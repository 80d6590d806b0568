"""Where the data start, and what the rows above them call the columns."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

from wwtp.tables._spelling import CONTENTS, VALUES, Kind, kind
from wwtp.tables._units import looks_like_unit, parse_unit, split_unit

SUMMARY = (
    r"(?i)^(grand |sub|monthly |daily )?(totals?|sum|summe|gesamt|mean|average|avg|mittel(wert)?"
    r"|moyenne|median|min(imum)?|max(imum)?|count|std\.? ?dev\w*|st\.? ?dev\w*|standard deviation)\W*$"
)


@dataclass
class Heading:
    name: str
    unit: str = ""
    aliases: tuple[str, ...] = ()


@dataclass
class Profile:
    """What a row of data looks like: the usual kind of each cell, and the column that best marks one."""

    kinds: list[Kind]
    key: int

    def has_values(self, row: list[str]) -> bool:
        return any(
            usual in VALUES and kind(cell) in VALUES for cell, usual in zip(row, self.kinds, strict=False)
        )

    def key_kind(self, row: list[str]) -> Kind:
        return kind(row[self.key]) if self.key < len(row) else "empty"

    def fits(self, row: list[str]) -> bool:
        if self.key_kind(row) != self.kinds[self.key] or row[0].startswith("#"):
            return False
        if self.kinds[self.key] == "date":
            return len(row) > 1 or len(self.kinds) == 1
        expected = [*self.kinds, *["number"] * len(row)]
        found = [kind(cell) for cell, usual in zip(row, expected, strict=False) if cell and usual != "text"]
        return found.count("text") < len(found) / 2 and len(row) > min(1, len(self.kinds) - 1)


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def is_words(row: list[str]) -> bool:
    return not any(kind(cell) in VALUES for cell in row)


def find_profile(rows: list[list[str]]) -> Profile | None:
    """Judge by the last rows of a sample, which are past any title."""
    tail: list[list[Kind]] = []
    for row in reversed(rows):
        if not (is_words(row) or re.match(SUMMARY, row[0]) or row[0].startswith("#")):
            tail.append([kind(cell) for cell in row])
        # A full row of words is the header of a short table.
        elif len(tail) > 1 and is_words(row) and _filled(row) >= len(tail[-1]) > 1:
            break
        if len(tail) == 15:
            break
    if not tail:
        return None
    columns = [Counter(row[j] for row in tail if j < len(row)) for j in range(max(map(len, tail)))]
    kinds = [max(CONTENTS, key=column.__getitem__) for column in columns]

    def merit(j: int) -> tuple[bool, int]:
        count = columns[j][kinds[j]] if kinds[j] in VALUES else 0
        return kinds[j] == "date" and count >= len(tail) / 2, min(count, len(tail) // 2 + 1)

    return Profile(kinds, max(range(len(kinds)), key=merit))


def find_start(rows: list[list[str]], profile: Profile) -> int:
    """The first row of data."""
    fitting = (i for i, row in enumerate(rows) if profile.fits(row) and not _is_detail(rows, i, profile))
    start = next(fitting, None)
    if start is None:
        return next(i for i, row in enumerate(rows) if not is_words(row))
    # Damaged rows just below the header are data too, and must be counted as such.
    top = start
    while top > 0 and (profile.has_values(rows[top - 1]) or is_gap(rows[top - 1])):
        top -= 1
    if top > 0 and _filled(rows[top - 1]) >= max(map(_filled, rows[top : start + 1])):
        return top
    while start > top and profile.key_kind(rows[start - 1]) in ("missing", profile.kinds[profile.key]):
        start -= 1
    if (
        start > top
        and profile.key_kind(rows[start - 1]) == "empty"
        and _is_headless(rows[start - 1], profile)
    ):
        start -= 1
    return start


def _is_headless(row: list[str], profile: Profile) -> bool:
    return profile.kinds[profile.key] == "number" and "text" not in map(kind, row)


def _is_detail(rows: list[list[str]], index: int, profile: Profile) -> bool:
    """Whether a row such as ``Start,2024-03-12`` belongs to the export's details, above a fuller header."""
    widest = 0
    for row in rows[index : index + 15]:
        if is_words(row) and profile.key_kind(row) == "text" and _filled(row) > widest:
            above = rows[:index]
            return not any(is_words(other) and _filled(other) >= _filled(row) for other in above[-3:])
        widest = max(widest, _filled(row))
    return False


def _is_units(row: list[str]) -> bool:
    has_compound = any("/" in cell and parse_unit(cell) for cell in row)
    return has_compound or sum(map(looks_like_unit, filter(None, row))) > _filled(row) / 2


def is_gap(row: list[str]) -> bool:
    """Whether a row holds only marks like ``Bad``. Dashes alone may be a row of units."""
    return any(cell.strip("-–") for cell in row) and all(kind(cell) in ("missing", "empty") for cell in row)


def find_names(above: list[list[str]], width: int) -> int | None:
    """Which of the rows above the data names the columns: the fullest that is not one of units."""
    nearest = range(len(above) - 1, max(len(above) - 5, -1), -1)
    wide = [
        i
        for i in nearest
        if _filled(above[i]) >= min(2, width) or _filled(above[i]) == len(above[i]) - 1 == 1
    ]
    wide = [i for i in wide if i == len(above) - 1 or is_words(above[i]) or _filled(above[i]) >= width]
    names = [
        i
        for i in wide
        if not (_is_units(above[i]) and i - 1 in wide and _filled(above[i - 1]) >= _filled(above[i]))
    ]
    return max(names, key=lambda i: min(_filled(above[i]), width), default=None)


def headings(above: list[list[str]], names_at: int, width: int) -> tuple[list[Heading], int]:
    """Each column's heading, and how many of the rows ``above`` the data went into them."""

    def padded(row: list[str]) -> list[str]:
        tidy = [unicodedata.normalize("NFC", " ".join(cell.split())) for cell in row]
        return (tidy + [""] * width)[:width]

    names, below = padded(above[names_at]), [padded(row) for row in above[names_at + 1 :]]
    names[0] = names[0].removeprefix("# ") if len(names[0]) > 2 else names[0]
    units = next((row for row in below if _is_units(row)), [""] * width)
    groups = padded(above[names_at - 1] if names_at and _filled(above[names_at - 1]) > 1 else [])
    others = [row for row in below if row is not units and _filled(row) > 1]
    counts, group, found = Counter(names), "", []
    for j, name in enumerate(names):
        group = groups[j] or group
        bare, unit = split_unit(name)
        stated = units[j].strip("-–")
        if stated[:1] + stated[-1:] in ("()", "[]"):
            stated = stated[1:-1].strip("-– ")
        aliases = (name, bare, f"{group} {name}", f"{group} {bare}", groups[j], *(row[j] for row in others))
        if stated and name:
            aliases += (f"{name} ({stated})",)
        if not name:
            name = groups[j]
        elif counts[name] > 1 and group:
            name = f"{group} {name}"
        found.append(Heading(name, stated or unit, tuple(filter(str.strip, aliases))))
    grouped = any(heading.name != name for heading, name in zip(found, names, strict=True))
    return found, 1 + grouped + len(others) + any(row is units for row in below)
