"""Simple schedulers beyond the library's OLLA, with other rules for a retransmission's share."""

from typing import Any

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.rate_feedback import RateAmis
from harq_gym.policies.olla import OllaPolicy
from harq_gym.policies.rate_policy import Csi, with_note

# Of what a packet needs in all. Of 0.01 to 0.25, this earned most on the ideal link.
_LEAST_MISSING = 0.05
# A packet lacks far less than its rate, so this moves the best factor into the range that is tuned.
_SCALE = 4.0


class FixedShareOlla(OllaPolicy):
    """Every retransmission gets the share `retransmission`, whatever the report."""

    def _share_of_head(self, obs: Array, snr: Array, head: Array) -> Array:
        return np.minimum(self.retransmission * np.ones(len(obs)), 1.0)


class AmiOlla(OllaPolicy):
    """A retransmission is sized for 4 x `retransmission` x the mutual information still missing."""

    def _gathered(self, obs: Array, head: Array) -> Array:
        assert isinstance(self._feedback, RateAmis)
        return self._feedback.read(obs)[0].I1

    def _share_of_head(self, obs: Array, snr: Array, head: Array) -> Array:
        needed = self._inner_loop.needs(head[:, None])[:, 0]
        missing = np.maximum(needed - self._gathered(obs, head), _LEAST_MISSING * needed)
        capacity = self._inner_loop.capacity(snr, head[:, None])[:, 0]
        return np.minimum(_SCALE * self.retransmission * missing / capacity, 1.0)


class HindsightOlla(AmiOlla):
    """The same on ACK/NACK alone, at K=2: later reports tell what the first round gathered.

    It needs the predictor, whose estimate of the process's last block our planner uses too.
    """

    def _decide_on(self, obs: Array, csi: Csi, state: Any, starts: Array) -> tuple[Any, Any]:
        of_olla, shares = state or (None, None)
        shares = self._notes(shares, starts)  # that each process's newest packet got
        self._last_block = (shares[:, 0], csi.hindsight)
        action, of_olla = super()._decide_on(obs, csi, of_olla, starts)
        is_idle = self._feedback.counters(obs)[:, 0] == 0
        return action, (of_olla, with_note(shares, np.where(is_idle, 1.0, 1 - action.p)))

    def _gathered(self, obs: Array, head: Array) -> Array:
        share, snr = vars(self).pop("_last_block")
        return share * self._inner_loop.capacity(snr, head[:, None])[:, 0]
