"""A model's equations as LaTeX, for notebooks."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.core.alphabets import greeks
from sympy.printing.latex import LatexPrinter

_GREEK = {*greeks, *(letter.capitalize() for letter in greeks)}
_SUBSCRIPTED = re.compile(r"([^\W_]+)((?:_[^\W_]+|_\{[^\W_]+(?:,[^\W_]+)*\})*)")
_MOST_EQUATIONS = 20
_LINE_WIDTH = 27


def _word(word: str) -> str:
    """A letter in italics, and a longer word upright, so that it does not read as a product."""
    if word in _GREEK:
        return sp.latex(sp.Symbol(word))
    if word.isdigit() or (len(word) == 1 and word.isalpha()):
        return word
    # Any other character is text, and must not act as markup.
    letters = (c if c.isalnum() else rf"\unicode{{{ord(c)}}}" for c in word)
    return rf"\mathrm{{{''.join(letters)}}}"


def _symbol(name: str) -> str:
    """SymPy's own rules would turn ``XI`` into ξ, and ``Sabs`` into the modulus of S."""
    if not (parts := _SUBSCRIPTED.fullmatch(name)):
        return _word(name)
    # B1 is B₁, and the field writes its particulate and soluble fractions, such as Xr, with subscripts.
    head = re.sub(r"^([XS](?=[a-z]$)|\D+(?=\d+$))", r"\1_", parts[1])
    base, *subscripts = (_word(word) for word in re.findall(r"[^\W_]+", head + parts[2]))
    return f"{base}_{{{','.join(subscripts)}}}" if subscripts else base


def _positive_first(expression: sp.Expr) -> list[sp.Expr]:
    return sorted(
        expression.as_ordered_terms(), key=lambda term: (term.could_extract_minus_sign(), not term.is_number)
    )


class _Printer(LatexPrinter):
    def _as_ordered_terms(self, expression: sp.Expr, order: Any = None) -> list[sp.Expr]:
        return _positive_first(expression)

    def _print_Float(self, number: sp.Float) -> str:
        return super()._print_Float(sp.Float(number, 6))


def _right_side(expression: sp.Expr, printer: _Printer) -> str:
    """The sum of terms, broken into lines that fit a narrow page."""
    lines, width = [""], 0
    for place, term in enumerate(_positive_first(expression)):
        text = printer.doprint(term)
        size = len(re.sub(r"\\(left|right|mathrm|frac)|[\W_]", "", text)) + 3
        if width and width + size > _LINE_WIDTH:
            lines, width = [*lines, ""], 0
        lines[-1] += f" {text}" if place == 0 or text.startswith("-") else f" + {text}"
        width += size
    return r" \\ &\quad{}".join(lines)


def typeset(
    rates: Mapping[str, sp.Expr], outputs: Mapping[str, sp.Expr], symbols: Sequence[sp.Symbol]
) -> str:
    """The equations as aligned LaTeX. The factors of a product stand in the order of ``symbols``."""
    numbered = {symbol: sp.Symbol(f"s{place:06}") for place, symbol in enumerate(symbols)}
    shown = {stand_in: _symbol(symbol.name) for symbol, stand_in in numbered.items()}
    printer = _Printer({"symbol_names": shown, "mul_symbol": r"\,"})
    equations = [(rf"\frac{{\mathrm{{d}}{_symbol(name)}}}{{\mathrm{{d}}t}}", e) for name, e in rates.items()]
    equations += [(_symbol(name), expression) for name, expression in outputs.items()]
    rows = [
        f"{left} &={_right_side(right.xreplace(numbered), printer)}"
        for left, right in equations[:_MOST_EQUATIONS]
    ]
    if len(equations) > _MOST_EQUATIONS:
        rows.append(rf"&\text{{and {len(equations) - _MOST_EQUATIONS} more equations}}")
    return "$$\\begin{aligned}" + r" \\[3pt] ".join(rows) + "\\end{aligned}$$"
