"""A planner's table, which is handed estimates that are a little bolder or more careful."""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.link.action import RateAction
from harq_gym.policies.rate_policy import Csi, RatePolicy


class CorrectedTable(RatePolicy):
    """`table`, with each estimate's amplitude multiplied by boldness ** spread.

    So a sure estimate hardly moves, and a boldness of e adds about one standard deviation. Each
    boldness is a number or, for tuning, an array with an entry for each lane.

    Args:
        when_idle: The boldness of the forecast, if no packet is pending.
        when_pending: The same, if one is.
        in_hindsight: That of the estimate of the HARQ process's last block.
    """

    def __init__(
        self, table: RatePolicy, when_idle: Any, when_pending: Any = 1.0, in_hindsight: Any = 1.0
    ) -> None:
        super().__init__(table._task)
        self.table = table
        self.when_idle = when_idle
        self.when_pending = when_pending
        self.in_hindsight = in_hindsight
        self._made_for = table._made_for

    def _rebuild(self, record: Record) -> None:
        names = "table", "when_idle", "when_pending", "in_hindsight"
        CorrectedTable.__init__(self, *(record["public"][name] for name in names))

    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[RateAction, Any]:
        is_idle = self._feedback.counters(obs)[:, 0] == 0
        boldness = np.where(is_idle, self.when_idle, self.when_pending)
        corrected = csi._replace(
            report=_moved(csi.report, csi.spread, boldness),
            hindsight=_moved(csi.hindsight, csi.hindsight_spread, self.in_hindsight),
        )
        return self.table._decide_on(obs, corrected, state, starts)


def _moved(snr: Any, spread: Any, boldness: Any) -> Array:
    # In a deep fade the spread can be many times the amplitude itself.
    return snr * boldness ** (2 * np.minimum(spread, 1))
