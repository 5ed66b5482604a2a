"""Every picture of a comparison or a sweep, from plain data. Importing this imports matplotlib.

The names here are this subpackage's interface.
"""

from harq_gym.plots import style
from harq_gym.plots.curve_frame import frame_curves
from harq_gym.plots.frontier import draw_frontiers
from harq_gym.plots.learning import learning_curves
from harq_gym.plots.sweeps import draw_sweep

MOST_POLICIES = 6  # in the pictures of a comparison, where each may get a row of panels

__all__ = [
    "MOST_POLICIES",
    "draw_frontiers",
    "draw_sweep",
    "frame_curves",
    "learning_curves",
    "style",
]
