"""The four ways to fill a block, and what each does to the packets.

    1P (one packet)       The head packet gets the whole block.
    drop                  The head is given up, and the next packet gets the whole block.
    TS (time sharing)     The head gets the share p of the block's time, and next the rest.
    SC (superposition)    Both are sent at once, and the head gets the share p of the power.

The numbers of the modes are what `info["mode"]` reports. The functions here take single numbers or
arrays, and compiled code calls them too.
"""

from typing import Any

import numpy as np

ONE_PACKET, DROP, TIME_SHARING, SUPERPOSITION = range(4)
MODE_NAMES = ("1p", "drop", "ts", "sc")

#: The modes that each value of the argument `joint` allows, beside 1P and a drop.
JOINT_MODES = {
    "ts": (TIME_SHARING,),
    "sc": (SUPERPOSITION,),
    "both": (TIME_SHARING, SUPERPOSITION),
    "none": (),
}


def is_joint(mode: Any) -> Any:
    """Return whether the mode puts two packets in the block."""
    return (mode == TIME_SHARING) | (mode == SUPERPOSITION)


def mode_of_share(p: Any) -> Any:
    """Return the mode in which the head gets the share p, if time sharing is the joint mode."""
    return np.select([p == 0, p == 1], [DROP, ONE_PACKET], TIME_SHARING)


def sends_new_packet(k1: Any, k2: Any, mode: Any) -> Any:
    """Return whether a block holds a packet's first transmission.

    With nothing pending (k1 = 0), the new packet is the head. Otherwise it is the next packet, if
    that has not been sent yet (k2 = 0) and the mode gives it a part of the block.
    """
    return (k1 == 0) | ((k2 == 0) & (mode != ONE_PACKET))


def is_heads_last_block(k1: Any, mode: Any, max_rounds: Any) -> Any:
    """Return whether a head that has used k1 rounds is lost unless it decodes in this block.

    The next packet has used fewer rounds than the head, so it is never lost.
    """
    return (k1 + 1 == max_rounds) | (mode == DROP)
