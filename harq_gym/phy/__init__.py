"""The link-level physical layer: the 5G NR LDPC code, Gray QAM, and HARQ soft combining.

    code, columns, encoder   base graphs, lifting and encoding (TS 38.212, 5.3.2)
    redundancy               the redundancy version: where a transmission starts (5.4.2.1)
    qam                      rate matching (5.4.2), modulation (TS 38.211, 5.1), noise and demapping
    decoder, peeling         belief propagation, with noise and without
    receiver, ldpc           the chain on many lanes, and its place in a link

Importing this registers `code="ldpc"`, and loads neither numba nor Sionna.
"""

from harq_gym.link.codes import CODES
from harq_gym.phy.ldpc import Ldpc

CODES["ldpc"] = Ldpc

__all__ = ["Ldpc"]
