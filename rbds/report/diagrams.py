"""Box-and-arrow diagrams."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt

from rbds.report.figures import EXACT, WIDTH

_ARCH = 0.27


def flow_chart(
    boxes: dict[str, tuple[float, float, str, Any]],
    arrows: Sequence[tuple[str, str, str]],
    height: float,
    curved: Sequence[tuple[str, str]] = (),
) -> None:
    """Draw {name: (x, y, text, colour)} on the unit square, and arrows (from, to, label).

    A `curved` arrow, which must run from right to left, arches over the boxes in between.
    """
    figure, ax = plt.subplots(figsize=(WIDTH, height))
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.axis("off")
    patches = {}
    for name, (x, y, text, colour) in boxes.items():
        frame = {"boxstyle": "round,pad=0.5", "facecolor": (*colour, 0.15), "edgecolor": colour}
        patches[name] = ax.text(x, y, text, ha="center", va="center", bbox=frame).get_bbox_patch()
    figure.canvas.draw()  # the arrows need the boxes' final outlines
    for start, end, text in arrows:
        (x0, y0) = boxes[start][:2]
        (x1, y1) = boxes[end][:2]
        arch = _ARCH * ((start, end) in curved)
        style = {
            "connectionstyle": f"arc3,rad={arch}",
            "arrowstyle": "-|>",
            "color": EXACT,
            "patchA": patches[start],
            "patchB": patches[end],
        }
        ax.annotate("", (x1, y1), (x0, y0), arrowprops=style)
        side: dict[str, Any] = (
            {"ha": "left", "va": "center"} if x0 == x1 else {"ha": "center", "va": "bottom"}
        )
        ax.annotate(
            text,
            ((x0 + x1) / 2, (y0 + y1) / 2 + arch * (x0 - x1) * WIDTH / height / 2),
            (4, 4),
            textcoords="offset points",
            size="small",
            **side,
        )
