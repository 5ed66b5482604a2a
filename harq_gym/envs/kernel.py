"""One step of any number of lanes, compiled: decode the actions, send the block, observe."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import CompiledWhenBusy, compiled_in_place, inlined
from harq_gym.envs.actions import Menu, decode_lanes
from harq_gym.envs.feedback import Observer
from harq_gym.envs.rate_actions import decode_rate_lanes
from harq_gym.link.block import assign_rates, fill, send
from harq_gym.link.modes import SUPERPOSITION
from harq_gym.link.records import (
    NEXT_REPORT,
    REPORT,
    SNR,
    Block,
    RateBlock,
    as_block_of_floats,
    as_parameters,
    as_rate_block_of_floats,
    as_state,
    block_rows,
    rate_block_rows,
)


class Settings(NamedTuple):
    """What all lanes share. Kernels take it as one array, which is the cheapest to pass."""

    menu: Menu
    rates: Array  # empty at a fixed rate
    feedback_options: Array

    def packed(self) -> Array:
        parts = [*self.menu, len(self.rates), *self.rates, *self.feedback_options]
        return np.array(parts, np.float64)


@inlined
def _unpacked(packed: Array) -> Settings:
    menu, end = (
        Menu(int(packed[0]), int(packed[1]), int(packed[2]), int(packed[3])),
        5 + int(packed[4]),
    )
    return Settings(menu, packed[5:end], packed[end:])


class _Rate(NamedTuple):
    """The pieces of a step that differ between a fixed rate and link adaptation."""

    #: Each makes a block's record, from the outputs or the table's own rows, and what was drawn.
    block_in_outputs: Any
    block_in_table: Any
    choose: Any  # fills it from the actions; False if one is invalid
    as_scalars: Any  # what `Lanes.step_one` reports of it


@inlined
def _block_in_outputs(reals: Array, integers: Array, acks: Array, drawn: Array) -> Block:
    return Block(*block_rows(reals, integers, acks))


@inlined
def _block_in_table(table: Array, drawn: Array) -> Block:
    return as_block_of_floats(table)


@inlined
def _choose(shared: Settings, table: Array, drawn: Array, actions: Array, block: Block) -> bool:
    if not decode_lanes(actions.reshape(-1), shared.menu, block.mode, block.p):
        return False
    fill(as_parameters(table), as_state(table), drawn, block)
    return True


@inlined
def _as_scalars(block: Any) -> tuple[Any, ...]:
    return (
        float(block.snr[0]), int(block.mode[0]), float(block.p[0]),
        bool(block.ack_head[0]), bool(block.ack_next[0]), int(block.lost[0]),
        float(block.reward[0]),
    )  # fmt: skip


@inlined
def _rate_block_in_outputs(reals: Array, integers: Array, acks: Array, drawn: Array) -> RateBlock:
    return RateBlock(*rate_block_rows(reals, integers, acks), drawn[NEXT_REPORT])  # type: ignore[call-arg]


@inlined
def _rate_block_in_table(table: Array, drawn: Array) -> RateBlock:
    return as_rate_block_of_floats(table, drawn[NEXT_REPORT])


@inlined
def _choose_with_rate(
    shared: Settings, table: Array, drawn: Array, actions: Array, block: Any
) -> bool:
    asked = block.mode, block.p, block.rate_index
    if not decode_rate_lanes(actions.reshape(-1), shared.menu, len(shared.rates), *asked):
        return False
    fill(as_parameters(table), as_state(table), drawn[SNR], block)
    assign_rates(shared.rates, as_parameters(table), as_state(table), drawn[REPORT], block)
    return True


@inlined
def _rates_as_scalars(block: RateBlock) -> tuple[Any, ...]:
    rates = int(block.rate_index[0]), float(block.rate_head[0]), float(block.rate_next[0])
    return (*_as_scalars(block), float(block.report[0]), *rates)


_FIXED = _Rate(_block_in_outputs, _block_in_table, _choose, _as_scalars)
_CHOSEN = _Rate(_rate_block_in_outputs, _rate_block_in_table, _choose_with_rate, _rates_as_scalars)


class Kernels(NamedTuple):
    """Each advances the state in `table`, and `memory`, by the block `snrs[cursor]`.

    Each fills `obs`, and gives False first, with the state untouched, if an action is invalid.
    """

    many_lanes: CompiledWhenBusy  # with `actions` None, a receiver has judged the block
    one_lane: CompiledWhenBusy  # also gives the block, as Python scalars
    first_half: Any  # only fills the block, for a receiver that must see it before it is sent


@cache
def kernels_for(observe: Observer, adapts: bool) -> Kernels:
    """The step, with one kind of feedback compiled into it."""
    block_in_outputs, block_in_table, choose, as_scalars = _CHOSEN if adapts else _FIXED

    def many_lanes(
        settings: Array, table: Array, curve: Array | None, memory: Array,
        snrs: Array, cursor: int, actions: Array | None, obs: Array,
        reals: Array, integers: Array, acks: Array,
    ) -> bool:  # fmt: skip
        shared, block = _unpacked(settings), block_in_outputs(reals, integers, acks, snrs[cursor])
        if actions is not None:  # noqa: SIM102  (numba prunes only a test that stands alone)
            if not choose(shared, table, snrs[cursor], actions, block):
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
    ) -> tuple[Any, ...]:  # fmt: skip
        shared, block = _unpacked(settings), block_in_table(table, snrs[cursor])
        valid = choose(shared, table, snrs[cursor], action, block)
        if valid:
            named, now, row = as_parameters(table), as_state(table), obs.reshape(1, -1)
            may_superpose = shared.menu.last_joint == SUPERPOSITION
            send(named, curve, now, (now.R1, now.R2), block, may_superpose)
            observe(shared.feedback_options, named, now, block, memory, row)
        return (valid, *as_scalars(block))

    def first_half(
        settings: Array, table: Array, drawn: Array, actions: Array,
        reals: Array, integers: Array, acks: Array,
    ) -> bool:  # fmt: skip
        block = block_in_outputs(reals, integers, acks, drawn)
        return choose(_unpacked(settings), table, drawn, actions, block)

    for kernel in (many_lanes, one_lane):  # the name is also the symbol that the code is linked by
        kernel.__qualname__ = kernel.__name__ + observe.__name__
    first_half.__qualname__ = first_half.__name__ + choose.__name__
    steps = CompiledWhenBusy(many_lanes, "obs"), CompiledWhenBusy(one_lane, "obs")
    return Kernels(*steps, compiled_in_place(first_half))
