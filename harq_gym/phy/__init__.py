"""The link-level physical layer: the 5G NR LDPC code, Gray QAM, and HARQ soft combining.

    crc                      a transport block's check bits (TS 38.212, 5.1)
    code, columns, encoder   base graphs, lifting and encoding (5.3.2)
    redundancy               the redundancy version: where a transmission starts (5.4.2.1)
    qam                      rate matching (5.4.2), modulation (TS 38.211, 5.1), noise and demapping
    decoder, peeling         belief propagation, with noise and without
    formats, receiver        the chain on many lanes, for packets that differ in code and modulation
    coded, ldpc              its place in a link
    bler_curves              how often a first transmission fails

Importing this registers `code="ldpc"`, and loads neither numba nor Sionna.
"""

from harq_gym.link.codes import CODES
from harq_gym.phy.coded import Coded
from harq_gym.phy.ldpc import Ldpc, coded_decoder

CODES["ldpc"] = coded_decoder

__all__ = ["Coded", "Ldpc"]
