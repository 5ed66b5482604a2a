"""The four ways to fill a block. Their numbers are what `info["mode"]` reports."""

from typing import Any

ONE_PACKET, DROP, TIME_SHARING, SUPERPOSITION = range(4)
MODE_NAMES = ("1p", "drop", "ts", "sc")


def is_joint(mode: Any) -> Any:
    """Whether a mode, or each of an array of them, puts two packets in the block."""
    return (mode == TIME_SHARING) | (mode == SUPERPOSITION)


JOINT_MODES = {
    "ts": (TIME_SHARING,),
    "sc": (SUPERPOSITION,),
    "both": (TIME_SHARING, SUPERPOSITION),
}
