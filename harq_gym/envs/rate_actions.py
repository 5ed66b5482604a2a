"""The three action encodings under link adaptation: those of a fixed rate, and then the rate.

In a Box the last coordinate is cut into an even band for each rate. A discrete action is
(that of a fixed rate) x (the number of rates) + (the rate's index).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import CompiledWhenBusy, inlined
from harq_gym.envs.actions import (
    DISCRETE,
    DISCRETE_SHARES,
    PLAIN_OPTIONS,
    SHARE,
    Encoding,
    Menu,
    from_index,
    from_scores,
    from_share,
    holds_nan,
)
from harq_gym.link.action import Action, RateAction
from harq_gym.link.modes import ONE_PACKET


@inlined
def _from_band(a: float, rates: int) -> int:
    return int(np.int32(min(max((np.float64(a) + 1.0) * (rates / 2), 0.0), rates - 1.0)))


@inlined
def decode_rate_lanes(
    values: Array, menu: Menu, rates: int, mode: Array, p: Array, rate_index: Array
) -> bool:
    """As `decode_lanes`, with so many `rates` on offer."""
    if holds_nan(values):
        return False
    width, whole = len(values) // len(mode), True
    if menu.kind == DISCRETE:
        options = PLAIN_OPTIONS + menu.joints * DISCRETE_SHARES if menu.joints else 1
        for lane in range(len(mode)):
            whole &= values[lane] == np.floor(values[lane])
            index = int(min(max(np.float64(values[lane]), 0.0), options * rates - 1.0))
            rate_index[lane] = index % rates
            mode[lane], p[lane] = from_index(float(index // rates), menu)
        return whole
    if width == 2:  # the default, in a loop that the processor can run on many lanes at once
        for lane in range(len(mode)):
            mode[lane], p[lane] = from_share(np.float64(values[2 * lane]), menu.first_joint)
            rate_index[lane] = _from_band(values[2 * lane + 1], rates)
        return True
    for lane in range(len(mode)):
        rate_index[lane] = _from_band(values[(lane + 1) * width - 1], rates)
    if not menu.joints:
        for lane in range(len(mode)):
            mode[lane], p[lane] = ONE_PACKET, 1.0
    elif menu.kind == SHARE:
        for lane in range(len(mode)):
            joint_mode = menu.last_joint if values[lane * width + 1] > 0 else menu.first_joint
            mode[lane], p[lane] = from_share(np.float64(values[lane * width]), joint_mode)
    else:
        for lane in range(len(mode)):
            mode[lane], p[lane] = from_scores(values, lane * width, menu)
    return True


_DECODER = CompiledWhenBusy(decode_rate_lanes, "p")


@dataclass(frozen=True)
class RateEncoding(Encoding):
    """With no joint mode, the rate is the whole action."""

    rates: int

    @cached_property
    def _of_share(self) -> Encoding:
        return Encoding(self.kind, self.joint_modes)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        if self.kind == DISCRETE:
            return ()
        return (self._of_share.shape[0] + 1 if self.joint_modes else 1,)

    def space(self) -> spaces.Space[Any]:
        space: Any = super().space()
        if self.kind == DISCRETE:
            return spaces.Discrete(self.rates * (space.n if self.joint_modes else 1))
        return space

    def decode(self, actions: Any, lanes: int) -> RateAction:
        action = RateAction(np.empty(lanes, np.int64), np.empty(lanes), np.empty(lanes, np.int64))
        values = self.as_array(actions, (lanes,)).reshape(-1)
        if lanes and not _DECODER.call(values, self.menu, self.rates, *action):
            raise self.invalid()
        return action

    def first(self, lanes: int) -> RateAction:
        return RateAction(*super().first(lanes), np.zeros(lanes, np.int64))

    def encode(self, action: Any) -> Array:
        index = np.maximum(action.rate_index, 0).astype(np.int64)
        if not self.joint_modes:
            share = (
                np.zeros(len(index), np.int64) if self.kind == DISCRETE else index[:, None][:, :0]
            )
        else:
            share = self._of_share.encode(Action(action.mode, action.p))
        if self.kind == DISCRETE:
            return share * self.rates + index
        return np.column_stack([share, (2 * index + 1) / self.rates - 1]).astype(np.float32)
