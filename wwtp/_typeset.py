"""A model's equations as LaTeX, for notebooks."""

import re
from collections.abc import Mapping

import sympy as sp

_MATHEMATICAL_NAME = re.compile(r"[^\W_]+(_[^\W_]+|_\{[^\W_]+(,[^\W_]+)*\})*")
_MOST_EQUATIONS = 20
_LINE_WIDTH = 30


def _symbol(symbol: sp.Symbol) -> str:
    if _MATHEMATICAL_NAME.fullmatch(symbol.name):
        # SymPy would read the ends of names such as "Xdot" or "Sabs" as accents; that is wanted.
        return re.sub(r"^[A-Z]{2,}", r"\\mathrm{\g<0>}", sp.latex(sp.Symbol(symbol.name)))
    # Any other name is text, and must not act as markup.
    letters = (c if c.isalnum() else rf"\unicode{{{ord(c)}}}" for c in symbol.name)
    return rf"\mathrm{{{''.join(letters)}}}"


def _right_side(expression: sp.Expr, symbols: Mapping[sp.Symbol, str]) -> str:
    """The sum of terms, gains before losses, broken into lines that fit a narrow page."""
    terms = sorted(expression.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())
    lines, width = [""], 0
    for term in terms:
        text, size = sp.latex(term, symbol_names=symbols), len(re.sub(r"[\W_]", "", str(term))) + 3
        if width and width + size > _LINE_WIDTH:
            lines, width = [*lines, ""], 0
        lines[-1] += f" {text}" if term is terms[0] or text.startswith("-") else f" + {text}"
        width += size
    return r" \\ &\quad".join(lines)


def typeset(
    rates: Mapping[str, sp.Expr], outputs: Mapping[str, sp.Expr], symbols: Mapping[str, sp.Symbol]
) -> str:
    shown = {symbol: _symbol(symbol) for symbol in symbols.values()}
    equations = [(rf"\frac{{\mathrm{{d}}{shown[symbols[n]]}}}{{\mathrm{{d}}t}}", e) for n, e in rates.items()]
    equations += [(shown[symbols[name]], expression) for name, expression in outputs.items()]
    rows = [f"{left} &={_right_side(right, shown)}" for left, right in equations[:_MOST_EQUATIONS]]
    if len(equations) > _MOST_EQUATIONS:
        rows.append(rf"&\text{{and {len(equations) - _MOST_EQUATIONS} more equations}}")
    return "$$\\begin{aligned}" + r" \\ ".join(rows) + "\\end{aligned}$$"
