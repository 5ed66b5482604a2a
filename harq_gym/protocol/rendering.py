"""A problem's state as text or pixels."""

from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym.protocol.variables import Variables

RENDER_METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}
# Pixels:
_WIDTH = 480
_LINE = 24
_BAR_FROM = 230
_BAR_TO = 470


def rendered(mode: str, variables: Variables, state: Array) -> str | Array:
    """Show each state variable's value, and in a picture also where it stands in its range."""
    lines = [f"{name} = {value:.4g}" for name, value in zip(variables.names, state, strict=True)]
    if mode == "ansi":
        return "\n".join(lines)
    from PIL import Image, ImageDraw

    image = Image.new("RGB", (_WIDTH, _LINE * len(lines)), "white")
    pen = ImageDraw.Draw(image)
    parts = (state - variables.low) / np.maximum(variables.high - variables.low, 1e-300)
    for row, (line, part) in enumerate(zip(lines, parts, strict=True)):
        top = row * _LINE + 4
        pen.text((10, top), line, fill="#222222", font_size=14)
        pen.rectangle((_BAR_FROM, top, _BAR_TO, top + 16), fill="#e4e4e4")
        pen.rectangle(
            (_BAR_FROM, top, _BAR_FROM + part * (_BAR_TO - _BAR_FROM), top + 16), "#0072b2"
        )
    return np.array(image)
