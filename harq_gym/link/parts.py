"""The parts of a link."""

from typing import NamedTuple

from harq_gym.link.channel import Channel
from harq_gym.link.cqi import Cqi
from harq_gym.link.decoder import Decoder
from harq_gym.link.fading import Law
from harq_gym.link.mean_snr import Steady
from harq_gym.link.modulation import Input
from harq_gym.link.report import Report


class Parts(NamedTuple):
    """The environments and the solver know a link through these, and its R, K and penalty."""

    fading: Law  # the distribution of the SNR, up to a scale
    channel: Channel  # how the SNR moves from block to block
    mean: Steady  # how its mean moves
    input: Input  # what a block carries at an SNR
    decoder: Decoder  # when a packet gets through
    report: Report | None = None  # what the transmitter is told of the SNR; None at a fixed rate
    cqi: Cqi | None = None  # how that report is rounded; None if it is not
