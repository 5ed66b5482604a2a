"""The four ways to fill a block. Their numbers are what `info["mode"]` reports."""

ONE_PACKET, DROP, TIME_SHARING, SUPERPOSITION = range(4)
MODE_NAMES = ("1p", "drop", "ts", "sc")

JOINT_MODES = {
    "ts": (TIME_SHARING,),
    "sc": (SUPERPOSITION,),
    "both": (TIME_SHARING, SUPERPOSITION),
}
