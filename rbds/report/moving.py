"""Figures that move under a slider.

Every frame is computed beforehand, so nothing needs a running Python. The output is a Vega-Lite
chart, which JupyterLab draws itself, and a still picture of it for everywhere else.
"""

import base64
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
import vl_convert
from IPython.display import display
from matplotlib.colors import to_hex

MIME = "application/vnd.vegalite.v5+json"  # the newest that JupyterLab draws
VEGA_LITE = "5.21"
_PANEL = {"width": 265, "height": 190}  # with its axes, one fits a phone and two a laptop
_MARKS: dict[str, dict[str, Any]] = {
    "line": {"type": "line", "strokeWidth": 2},
    "thin": {"type": "line", "strokeWidth": 0.8},
    "dashed": {"type": "line", "strokeWidth": 1.5, "strokeDash": [5, 3]},
    "area": {"type": "area", "fillOpacity": 0.45},
    "dots": {"type": "circle", "size": 60, "opacity": 1},
    "cloud": {"type": "circle", "size": 7, "opacity": 0.6},
}


class Slider(NamedTuple):
    """A label, evenly spaced values, and the value at which it starts."""

    label: str
    values: Sequence[float]
    start: float


class Curve(NamedTuple):
    """Values `y` against `x`. A `y` with several rows is several curves."""

    name: str
    x: Any
    y: Any
    colour: Any
    style: Literal["line", "thin", "dashed", "area", "dots", "cloud"] = "line"


class Panel(NamedTuple):
    """One plot of one frame. Each axis is (label, low, high), and the same in all frames."""

    title: str
    x: tuple[str, float, float]
    y: tuple[str, float, float]
    curves: Sequence[Curve]


def _short(values: Any) -> tuple[float, ...]:
    return tuple(float(f"{value:.4g}") for value in np.asarray(values, dtype=float).round(4))


def _axis(field: str, label: str, low: float, high: float) -> dict[str, Any]:
    scale = {"domain": [low, high], "nice": False, "zero": False}
    return {"field": field, "type": "quantitative", "title": label, "scale": scale}


def _chart(frames: Sequence[Panel]) -> dict[str, Any]:
    """One panel through all frames. A curve that several frames share is stored once."""
    shown_in: dict[tuple[str, str, tuple[float, ...], tuple[float, ...]], list[int]] = {}
    for number, panel in enumerate(frames):
        for curve in panel.curves:
            for y in np.atleast_2d(np.asarray(curve.y)):
                key = curve.style, curve.name, _short(curve.x), _short(y)
                shown_in.setdefault(key, []).append(number)
    rows = [
        {"id": row, "style": style, "name": name, "x": x, "y": y, "frames": numbers}
        for row, ((style, name, x, y), numbers) in enumerate(shown_in.items())
    ]
    colours = {curve.name: to_hex(curve.colour) for panel in frames for curve in panel.curves}
    scale = {"domain": list(colours), "range": list(colours.values())}
    titles = [panel.title for panel in frames]
    return {
        **_PANEL,
        "title": {"text": {"expr": f"{titles!r}[frame]"}},
        "data": {"values": rows},
        "transform": [{"filter": "indexof(datum.frames, frame) >= 0"}, {"flatten": ["x", "y"]}],
        "encoding": {
            "x": _axis("x", *frames[0].x),
            "y": _axis("y", *frames[0].y) | {"stack": None},
            "color": {"field": "name", "type": "nominal", "title": None, "scale": scale},
            "detail": {"field": "id"},
        },
        "layer": [
            {
                "transform": [{"filter": f"datum.style == '{style}'"}],
                "mark": _MARKS[style] | {"clip": True, "aria": False},
            }
            for style in dict.fromkeys(style for style, *_ in shown_in)
        ],
    }


def specification(sliders: Sequence[Slider], draw: Callable[..., list[Panel]]) -> dict[str, Any]:
    """The chart that shows `draw(*values)` for the values at which the sliders stand."""
    frames = [draw(*values) for values in product(*(slider.values for slider in sliders))]
    parameters = []
    frame = "0"
    for number, (label, values, start) in enumerate(sliders):
        low, high, step = np.round([values[0], values[-1], values[1] - values[0]], 12).tolist()
        if not np.allclose(np.diff(values), step):
            raise ValueError(f"the values of the slider {label!r} must be evenly spaced")
        bind = {"input": "range", "name": label, "min": low, "max": high, "step": step}
        parameters.append({"name": f"slider{number}", "value": start, "bind": bind})
        frame = f"({frame}) * {len(values)} + round((slider{number} - {low}) / {step})"
    text = {"labelFontSize": 12, "titleFontSize": 13, "titleFontWeight": "normal"}
    return {
        "$schema": "https://vega.github.io/schema/vega-lite/v5.json",  # a name; never fetched
        "params": [*parameters, {"name": "frame", "expr": frame}],
        "columns": 2,
        "concat": [_chart(panels) for panels in zip(*frames, strict=True)],
        "resolve": {"scale": {"color": "independent"}},
        "background": "white",
        "config": {
            "axis": {"grid": False, "tickCount": 5, **text},
            "legend": {"orient": "bottom", "columns": 2, "offset": 6, "symbolOpacity": 1, **text},
            "title": {"fontSize": 13, "fontWeight": "normal"},
        },
    }


def show(sliders: Sequence[Slider], draw: Callable[..., list[Panel]]) -> None:
    """Put a moving figure on the page."""
    chart = specification(sliders, draw)
    still = vl_convert.vegalite_to_png(chart, vl_version=VEGA_LITE, scale=2)
    width = int.from_bytes(still[16:20]) // 2  # from the PNG's header
    bundle = {MIME: chart, "image/png": base64.b64encode(still).decode()}
    display(bundle, metadata={"image/png": {"width": width}}, raw=True)
