"""The claims ledger: a verdict on each checkable statement of a source, computed by its chapter."""

import html
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from IPython.display import display

SOURCES = {
    "galati2006": "Galați report",
    "bezzaoucha2013": "Bezzaoucha et al.",
    "fomenkova2022": "Fomenkova et al.",
    "lobok2017": "Lobok et al.",
    "coursetext": "Course text",
    "alex2008": "BSM1",
}
VERDICTS = ("reproduced", "corrected", "not reproduced", "not checkable")
Claim = dict[str, str]


class Ledger:
    """One chapter's claims about one source, which is named by its key in the bibliography."""

    def __init__(self, chapter: str, source: str) -> None:
        if source not in SOURCES:
            raise ValueError(f"Unknown source {source!r}. Use one of {list(SOURCES)}, or add it to SOURCES.")
        self._chapter, self._source = chapter, source
        self._claims: dict[str, Claim] = {}

    def check(
        self,
        name: str,
        statement: str,
        *,
        published: str,
        computed: str,
        holds: Any,
        holds_mended: Any = False,
    ) -> None:
        """Record a tested claim: whether it holds as printed and, if not, once a misprint is mended."""
        if not all(isinstance(each, bool | np.bool_) for each in (holds, holds_mended)):
            raise TypeError(f"The claim {name!r} needs True or False, not {holds!r} and {holds_mended!r}.")
        verdict = "reproduced" if holds else "corrected" if holds_mended else "not reproduced"
        self._add(name, statement, published, computed, verdict)

    def not_checkable(self, name: str, statement: str, *, published: str, missing: str) -> None:
        """Record a claim that cannot be tested, and what the source withholds."""
        self._add(name, statement, published, f"Missing: {missing}", "not checkable")

    def _add(self, name: str, statement: str, published: str, computed: str, verdict: str) -> None:
        self._claims[name] = {
            "id": f"{self._chapter.lstrip('0123456789-')}-{name}",
            "source": self._source,
            "chapter": self._chapter,
            "statement": statement,
            "published": str(published),
            "computed": str(computed),
            "verdict": verdict,
        }

    def show(self) -> None:
        """Display the claims. The build reads them back from this output's metadata."""
        claims = list(self._claims.values())
        text = "\n".join(f"{claim['id']}: {claim['verdict']} ({claim['computed']})" for claim in claims)
        display({"text/html": as_html(claims), "text/plain": text}, metadata={"claims": claims}, raw=True)


def as_html(claims: Iterable[Claim]) -> str:
    """Cards, not a table: four columns of prose do not fit a phone."""
    cards = []
    for claim in claims:
        safe = {key: html.escape(value) for key, value in claim.items()}
        cards.append(
            f'<div class="claim {safe["verdict"].replace(" ", "-")}">'
            f'<p><strong class="verdict">{safe["verdict"]}</strong> {safe["statement"]}</p>'
            f"<p><em>Published:</em> {safe['published']}<br><em>Here:</em> {safe['computed']}</p></div>"
        )
    return '<div class="claims mathjax_ignore">' + "\n".join(cards) + "</div>"


def claims_in(notebook: Mapping[str, Any]) -> list[Claim]:
    outputs = (output for cell in notebook["cells"] for output in cell.get("outputs", []))
    return [dict(claim) for output in outputs for claim in output.get("metadata", {}).get("claims", [])]
