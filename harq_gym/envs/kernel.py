"""One step of any number of lanes, compiled: decode the actions, send the block, observe."""

from functools import cache
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import CompiledWhenBusy, compiled_in_place, inlined
from harq_gym.envs.actions import Menu, decode_lanes
from harq_gym.envs.feedback import Observer
from harq_gym.link.block import fill, send
from harq_gym.link.modes import SUPERPOSITION
from harq_gym.link.records import Block, as_block_of_floats, as_parameters, as_state, block_rows


class Settings(NamedTuple):
    """What all lanes share. Kernels take it as one array, which is the cheapest to pass."""

    menu: Menu
    feedback_options: Array

    def packed(self) -> Array:
        return np.array([*self.menu, *self.feedback_options], np.float64)


@inlined
def _unpacked(packed: Array) -> Settings:
    menu = Menu(int(packed[0]), int(packed[1]), int(packed[2]), int(packed[3]))
    return Settings(menu, packed[len(menu) :])


@inlined
def _choose(settings: Array, table: Array, snrs: Array, actions: Array, block: Block) -> bool:
    if not decode_lanes(actions.reshape(-1), _unpacked(settings).menu, block.mode, block.p):
        return False
    fill(as_parameters(table), as_state(table), snrs, block)
    return True


@compiled_in_place
def choose(settings: Array, table: Array, snrs: Array, actions: Array, block: Block) -> bool:
    """The first half of a step, for a receiver that must see the block before it is sent."""
    return _choose(settings, table, snrs, actions, block)


class Kernels(NamedTuple):
    """Each advances the state in `table`, and `memory`, by the block `snrs[cursor]`.

    Each fills `obs`, and gives False first, with the state untouched, if an action is invalid.
    """

    many_lanes: CompiledWhenBusy  # with `actions` None, a receiver has judged the block
    one_lane: CompiledWhenBusy  # also gives the `Block`, as Python scalars


@cache
def kernels_for(observe: Observer) -> Kernels:
    """The step, with one kind of feedback compiled into it."""

    def many_lanes(
        settings: Array, table: Array, curve: Array | None, memory: Array,
        snrs: Array, cursor: int, actions: Array | None, obs: Array,
        reals: Array, integers: Array, acks: Array,
    ) -> bool:  # fmt: skip
        shared, block = _unpacked(settings), Block(*block_rows(reals, integers, acks))
        if actions is not None:  # noqa: SIM102  (numba prunes only a test that stands alone)
            if not _choose(settings, table, snrs[cursor], actions, block):
                return False
        named, now = as_parameters(table), as_state(table)
        thresholds = now.R1, now.R2
        if actions is None:
            thresholds = named.head_threshold, named.next_threshold
        send(named, curve, now, thresholds, block, shared.menu.last_joint == SUPERPOSITION)
        observe(shared.feedback_options, named, now, block, memory, obs)
        return True

    def one_lane(
        settings: Array, table: Array, curve: Array | None, memory: Array,
        snrs: Array, cursor: int, action: Array, obs: Array,
    ) -> tuple[bool, float, int, float, bool, bool, int, float]:  # fmt: skip
        shared, block = _unpacked(settings), as_block_of_floats(table)
        valid = _choose(settings, table, snrs[cursor], action, block)
        if valid:
            named, now, row = as_parameters(table), as_state(table), obs.reshape(1, -1)
            may_superpose = shared.menu.last_joint == SUPERPOSITION
            send(named, curve, now, (now.R1, now.R2), block, may_superpose)
            observe(shared.feedback_options, named, now, block, memory, row)
        return (
            valid, float(block.snr[0]), int(block.mode[0]), float(block.p[0]),
            bool(block.ack_head[0]), bool(block.ack_next[0]), int(block.lost[0]),
            float(block.reward[0]),
        )  # fmt: skip

    for kernel in (many_lanes, one_lane):  # the name is also the symbol that the code is linked by
        kernel.__qualname__ = kernel.__name__ + observe.__name__
    return Kernels(CompiledWhenBusy(many_lanes, "obs"), CompiledWhenBusy(one_lane, "obs"))
