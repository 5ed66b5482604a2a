"""The CQI that an observation shows, and its age, as `info` tells them."""

from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled
from harq_gym.envs.feedback import shown_db
from harq_gym.envs.rate_feedback import REPORT
from harq_gym.link.parts import Parts
from harq_gym.link.stream import SnrStream

_CELLS = 1024  # of the report's scale. They are 0.1 dB wide, and CQIs lie over 1 dB apart.


class CqiInfo:
    """It looks each CQI up in a table, since a search would cost a large part of a step."""

    def __init__(self, parts: Parts) -> None:
        assert parts.cqi and parts.report
        self._report = parts.report
        shown = shown_db(10 * np.log10(parts.cqi.shown))
        cells = np.arange(_CELLS + 1) / _CELLS
        self._by_cell = np.abs(cells[:, None] - shown).argmin(axis=1)

    def of_lanes(self, obs: Array, stream: SnrStream, present: Array) -> dict[str, Array]:
        """Return the vector `info`, with `present` as its masks."""
        cqis = np.empty(len(obs), np.int64)
        _look_up(obs, self._by_cell, cqis)
        ages = np.empty(len(obs), np.int64)
        ages[:] = stream.report_age(self._report)
        return {"cqi": cqis, "_cqi": present, "cqi_age": ages, "_cqi_age": present}

    def of_one_lane(self, obs: Array, stream: SnrStream) -> dict[str, Any]:
        cqi = self._by_cell.item(int(obs.item(REPORT) * _CELLS))
        return {"cqi": cqi, "cqi_age": stream.report_age(self._report)}


@compiled
def _look_up(obs: Array, by_cell: Array, cqis: Array) -> None:
    for lane in range(len(obs)):
        cqis[lane] = by_cell[int(obs[lane, REPORT] * _CELLS)]
