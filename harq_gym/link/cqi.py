"""The channel quality indicator (CQI): the 4-bit index to which a receiver rounds its report.

Each CQI has a spectral efficiency, and the observation *shows* it as the SNR whose capacity is that
efficiency. The receiver reports the highest CQI whose *threshold* the measured SNR reaches.

    ideal code   The threshold is the SNR that is shown.
    real bits    It is the SNR from which the CQI's transport block has a block error rate (BLER)
                 of at most 10% (3GPP TS 38.214, 5.2.2.1). That is some decibels higher.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.rates import nearest_index
from harq_gym.link.report import LOWEST_REPORT

#: The spectral efficiencies of CQIs 1 to 15, from tables 5.2.2.1-2 and -3 of TS 38.214.
CQI_TABLES = {
    1: (0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766, 1.9141, 2.4063, 2.7305, 3.3223,
        3.9023, 4.5234, 5.1152, 5.5547),
    2: (0.1523, 0.3770, 0.8770, 1.4766, 1.9141, 2.4063, 2.7305, 3.3223, 3.9023, 4.5234, 5.1152,
        5.5547, 6.2266, 6.9141, 7.4063),
}  # fmt: skip
CQI_COUNT = 16  # with CQI 0, which means "out of range"
TARGET_BLER = 0.1
_ROUNDING = 2e-5  # of an SNR that has passed through an observation, in single precision


@dataclass(frozen=True)
class Cqi:
    """A link's CQIs. Both fields hold a linear SNR for each of CQIs 0 to 15, and never fall.

    A CQI is never reported if its threshold is infinite, or the same as the next one's.
    """

    shown: tuple[float, ...]
    thresholds: tuple[float, ...]

    @classmethod
    def of(cls, table: int, decoder: Any) -> "Cqi":
        """Return the CQIs of this table. A decoder of real bits tells the SNRs that they need."""
        efficiencies = np.array(CQI_TABLES[table])
        shown = np.exp2(efficiencies) - 1
        needed = shown
        if hasattr(decoder, "snrs_for_efficiencies"):
            needed = decoder.snrs_for_efficiencies(efficiencies, TARGET_BLER)
        # The highest CQI that decodes is reported, even if a lower one does not.
        thresholds = np.minimum.accumulate(needed[::-1])[::-1]
        return cls((LOWEST_REPORT, *shown.tolist()), (LOWEST_REPORT, *thresholds.tolist()))

    @cached_property
    def packed(self) -> Array:
        """The thresholds and then the SNRs that are shown, as the step kernel takes them."""
        return np.array(self.thresholds + self.shown)

    def snr_of(self, report: Array) -> Array:
        """Return the threshold of each CQI that is shown. Any other value is an SNR already."""
        if self.thresholds == self.shown:
            return report
        cqi = nearest_index(self.shown, report)
        threshold = np.take(self.thresholds, cqi)
        is_a_cqi = np.isclose(report, np.take(self.shown, cqi), rtol=_ROUNDING, atol=0)
        return np.where(is_a_cqi & np.isfinite(threshold), threshold, report)
