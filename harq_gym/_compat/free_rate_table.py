"""The table of rates as commit 5324ca1 pickled it."""

from harq_gym._runtime import Array
from harq_gym.link.action import RateAction
from harq_gym.policies.rate_table import RateTablePolicy


class FreeRateTablePolicy(RateTablePolicy):
    """It interpolates with no heed of the limit on code rates, or of discrete shares."""

    def _allowed(self, layer: Array, x1: Array, column: Array, x2: Array, k2: Array) -> RateAction:
        nearest = self._at_nearest_node(layer, x1, column, x2)
        return self._interpolated(layer, x1, column, x2, nearest)
