"""Showing a figure with its caption and alt text, still or under sliders."""

import base64
import html
import io
import itertools
import json
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
from IPython.display import display
from matplotlib.figure import Figure

# The frames lie in row-major order, so the sliders' positions are the digits of a frame's number.
_CHOOSE_FRAME = (
    "let n = 0;"
    "for (const input of this.querySelectorAll('input')) {"
    " n = n * (+input.max + 1) + +input.value;"
    " const text = JSON.parse(input.dataset.values)[input.value];"
    " input.nextElementSibling.value = text; input.setAttribute('aria-valuetext', text); }"
    "this.querySelectorAll('img').forEach((img, i) => img.style.display = i == n ? '' : 'none');"
)


def show(caption: str, *, alt: str) -> None:
    """Display the current figure. The caption is Markdown; ``alt`` describes it to one who cannot see it."""
    _display({"image/png": _encoded(plt.gcf(), "png", bbox_inches="tight")}, caption, alt)


def slider(
    draw: Callable[..., object],
    values: Mapping[str, Sequence[Any]],
    caption: str,
    *,
    alt: str,
    start: Sequence[Any],
) -> None:
    """Display the figure that ``draw`` makes, with one slider for each of its arguments.

    ``values`` gives each slider's label and steps, and ``start`` the steps shown first. Every frame is
    drawn beforehand, so the sliders need no kernel. That is slow and bulky, and is done only where
    WWTP_SLIDERS is set, as by ``make book`` and ``make lab``. Elsewhere the first frame stands alone.
    """
    first = tuple(start)
    settings = list(itertools.product(*values.values()))
    if first not in settings:
        raise ValueError(f"start is {first}. Give one of the steps of each slider: {dict(values)}.")

    def frame(setting: tuple[Any, ...], kind: str, **options: Any) -> str:
        draw(*setting)
        return _encoded(plt.gcf(), kind, **options)

    if not os.environ.get("WWTP_SLIDERS"):
        held = ", ".join(f"{label} = {_text(value)}" for label, value in zip(values, first, strict=True))
        note = f" (Shown at {held}. `make book` and `make lab` draw the slider.)"
        _display({"image/png": frame(first, "png")}, caption + note, alt)
        return
    images = [
        f'<img alt="{html.escape(alt)}" style="{"" if setting == first else "display: none"}" '
        f'src="data:image/webp;base64,{frame(setting, "webp", pil_kwargs={"quality": 85, "method": 2})}">'
        for setting in settings
    ]
    controls = [_control(*each, value) for each, value in zip(values.items(), first, strict=True)]
    form = f'<form class="slider" autocomplete="off" oninput="{html.escape(_CHOOSE_FRAME)}">'
    _display({"text/html": "\n".join([form, *images, *controls, "</form>"])}, caption, alt)


def _control(label: str, steps: Sequence[Any], first: Any) -> str:
    texts = html.escape(json.dumps([_text(step) for step in steps]))
    return (
        f'<label style="display: flex; gap: 0.7em; align-items: center"><span>{html.escape(label)}</span>'
        f'<input type="range" max="{len(steps) - 1}" value="{list(steps).index(first)}" '
        f'data-values="{texts}"><output>{html.escape(_text(first))}</output></label>'
    )


def _text(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def _encoded(figure: Figure, kind: str, **options: Any) -> str:
    if not figure.axes:
        raise ValueError("There is no figure to show. Draw one first, and do not call plt.show().")
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=figure.dpi, **options)
    plt.close(figure)
    return base64.b64encode(buffer.getvalue()).decode()


def _display(picture: dict[str, str], caption: str, alt: str) -> None:
    # The build numbers the figure, from the metadata. A notebook shows the caption as a second output.
    metadata = {"figure": {"caption": caption, "alt": alt}, "image/png": {"alt": alt}}
    display(picture | {"text/plain": f"Figure: {alt}"}, metadata=metadata, raw=True)
    display({"text/markdown": caption}, metadata={"caption": True}, raw=True)
