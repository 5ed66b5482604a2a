"""One block: a link's arguments, the parts that they choose, and the rules.

The names here are this subpackage's interface. Importing them loads no numba.
"""

from harq_gym._runtime import Array
from harq_gym.link.action import HEAD_ALONE, Action, RateAction
from harq_gym.link.arguments import SNR_DB_LIMITS
from harq_gym.link.fading import Law, Measured
from harq_gym.link.modes import DROP, MODE_NAMES, ONE_PACKET, SUPERPOSITION, TIME_SHARING, is_joint
from harq_gym.link.parameters import LINK_ARGUMENTS, Link
from harq_gym.link.rates import RATE_LIMITS

__all__ = [
    "DROP",
    "HEAD_ALONE",
    "LINK_ARGUMENTS",
    "MODE_NAMES",
    "ONE_PACKET",
    "RATE_LIMITS",
    "SNR_DB_LIMITS",
    "SUPERPOSITION",
    "TIME_SHARING",
    "Action",
    "Array",
    "Law",
    "Link",
    "Measured",
    "RateAction",
    "is_joint",
]
