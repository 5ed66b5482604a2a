"""Link adaptation with superposition coding, at K=2.

Before each block the transmitter sees an outdated report of the channel. It chooses the rate of the
new packet, and how much of the power a failed packet, the head, gets on top of it. With
`joint="ts"` and many levels of the report, this is the link of `MultiPacketHARQRate-v0`.
"""

from collections.abc import Sequence
from math import log2
from typing import Any

import numpy as np
from scipy import stats

from harq_gym import Continuous, Counted, InputError, Problem
from harq_gym._runtime import checks

NO_PACKET = -1
QUANTILES = 1024


class RateSuperposition(Problem):
    """The reward is the bits delivered per channel use, and the cost the packets lost.

    Args:
        snr_db: The mean SNR of the Rayleigh fading.
        rates: Those on offer for a new packet.
        csi_correlation: Of the reported gain with the true one.
        report_levels: The report takes so many values, which are equally likely.
        joint: How a block is shared: by superposition ("sc") or by time sharing ("ts").
    """

    def __init__(
        self,
        snr_db: float = 16,
        rates: Sequence[float] = (2, 4, 6),
        csi_correlation: float = 0.9,
        report_levels: int = 16,
        joint: str = "sc",
    ) -> None:
        if not hasattr(rates, "__len__") or not len(rates):
            raise InputError(f"rates must be a list of one or more numbers, got {rates!r}")
        self.rates = [checks.real("rates", rate, 0.01, 16) for rate in rates]
        self.superposes = checks.choice("joint", joint, ("ts", "sc")) == "sc"
        self.snr_quantiles = snr_quantiles(
            10 ** (checks.real("snr_db", snr_db, -40, 70) / 10),
            checks.real("csi_correlation", csi_correlation, 0, 0.999),
            checks.integer("report_levels", report_levels, 1, 64),
        )
        self.state = {
            "report": Counted(0, report_levels - 1),
            "rate_head": Counted(NO_PACKET, len(rates) - 1),
            "decoded_part": Continuous(0, 1),  # the head's AMI over its rate
        }
        self.actions = {
            "rate_new": Counted(NO_PACKET, len(rates) - 1),
            "p": Continuous(0, 1),  # the head's share, if the block holds two packets
        }
        self.noise = {"luck": stats.uniform(), "next_report": stats.randint(0, report_levels)}

    def step(self, state: Any, action: Any, noise: Any) -> tuple[float, float]:
        snr = self.snr_given(state.report, noise.luck)
        state.report = noise.next_report
        has_head = state.rate_head != NO_PACKET
        has_new = action.rate_new != NO_PACKET
        rate_head = self.rates[state.rate_head] if has_head else 0.0
        rate_new = self.rates[action.rate_new] if has_new else 0.0
        p = action.p if has_head and has_new else 1.0 * has_head

        missing = rate_head * (1 - state.decoded_part)
        if self.superposes:
            ack_head = log2(1 + p * snr / (1 + (1 - p) * snr)) > missing
            interference = 0.0 if ack_head else p * snr
            ami_new = log2(1 + (1 - p) * snr / (1 + interference))
        else:
            ack_head = p * log2(1 + snr) > missing
            ami_new = (1 - p) * log2(1 + snr)
        ack_new = ami_new > rate_new

        # The head has had its last round. A new packet that failed takes its place.
        is_pending = has_new and not ack_new
        state.rate_head = action.rate_new if is_pending else NO_PACKET
        state.decoded_part = ami_new / rate_new if is_pending else 0.0
        return rate_head * ack_head + rate_new * ack_new, has_head and not ack_head

    def snr_given(self, report: int, luck: float) -> float:
        """Turn a uniform draw into an SNR. That is how noise can depend on the state."""
        place = luck * QUANTILES
        below = min(int(place), QUANTILES - 1)
        low = self.snr_quantiles[report, below]
        return low + (place - below) * (self.snr_quantiles[report, below + 1] - low)


def snr_quantiles(mean_snr: float, correlation: float, levels: int) -> Any:
    """Return a row of quantiles for each report. Given that, the SNR is noncentral chi-square."""
    reported_gain = stats.expon.ppf((np.arange(levels) + 0.5) / levels)
    variance = (1 - correlation**2) / 2  # of the report's error, in each of its two dimensions
    known_part = correlation**2 * reported_gain[:, None] / variance
    chances = np.minimum(np.linspace(0, 1, QUANTILES + 1), 1 - 0.1 / QUANTILES)
    return mean_snr * variance * stats.ncx2.ppf(chances, 2, known_part)
