"""Real bits: the 5G NR LDPC code, Gray QAM, and a receiver with soft buffers.

Importing this registers `code="ldpc"`, and loads neither numba nor Sionna.
"""

from harq_gym.link.codes import CODES
from harq_gym.phy.ldpc import Ldpc, ldpc_for_link

CODES["ldpc"] = ldpc_for_link

__all__ = ["Ldpc"]
