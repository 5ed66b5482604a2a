"""The four ways to fill a block. Their numbers are what `info["mode"]` reports."""

from typing import Any

import numpy as np

ONE_PACKET, DROP, TIME_SHARING, SUPERPOSITION = range(4)
MODE_NAMES = ("1p", "drop", "ts", "sc")


def is_joint(mode: Any) -> Any:
    """Whether a mode, or each of an array of them, puts two packets in the block."""
    return (mode == TIME_SHARING) | (mode == SUPERPOSITION)


def mode_of_share(p: Any) -> Any:
    """Where time sharing is the only joint mode, the head's share tells the mode."""
    return np.select([p == 0, p == 1], [DROP, ONE_PACKET], TIME_SHARING)


JOINT_MODES = {
    "ts": (TIME_SHARING,),
    "sc": (SUPERPOSITION,),
    "both": (TIME_SHARING, SUPERPOSITION),
    "none": (),
}
