"""One step of any number of lanes (copies of the link), compiled by numba. It has three parts:

1. *Prepare* the block: decode the agent's action, and take the block's SNR from those drawn ahead.
   Under link adaptation, also give the new packet its rate and work out the reports.
2. *Send* it, by the rules in `harq_gym.link.block`.
3. *Observe*: the feedback writes what the transmitter now knows.

The kernels share these arguments:

    settings    (n,)                    `Settings.packed()`
    table       (rows, lanes)           the `LaneParameters` and the `State` of `link.records`
    curve       (n,) or None            the mutual information of a QAM
    memory      (lanes, entries)        the feedback's history
    snrs        (blocks, lanes)         linear SNRs, of which the step uses `snrs[cursor]`. With
                or (blocks, 3, lanes)   rates, `link.report` draws three rows: the SNR, its
                                        report, and the next block's report.
    actions     (lanes, ...)            as the agent gave them
    obs         (lanes, entries)        filled in by the step
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import CompiledWhenBusy, compiled_in_place, inlined
from harq_gym.envs.actions import Menu, decode_lanes
from harq_gym.envs.feedback import Observer
from harq_gym.envs.rate_actions import decode_rate_lanes
from harq_gym.link.block import assign_rates, begin_block, send
from harq_gym.link.channel import NEXT_REPORT, REPORT, SNR
from harq_gym.link.cqi import CQI_COUNT
from harq_gym.link.modes import SUPERPOSITION
from harq_gym.link.records import Block, as_block, as_parameters, as_state, block_in_spare_rows

# The first entries of the packed settings. The three arrays follow them.
_KIND, _JOINTS, _FIRST_JOINT, _LAST_JOINT, _RATE_COUNT, _CQI_ENTRIES, _HEADER = range(7)


class Settings(NamedTuple):
    """What all lanes share. Kernels take it as one array, which is the cheapest to pass."""

    menu: Menu  # how actions are encoded
    rates: Array  # that an action can choose; empty at a fixed rate
    cqis: Array  # `Cqi.packed`; empty if reports are not rounded
    feedback_options: Array

    def packed(self) -> Array:
        header = [*self.menu, len(self.rates), len(self.cqis)]
        return np.concatenate([header, self.rates, self.cqis, self.feedback_options])


@inlined
def _unpacked(packed: Array) -> Settings:
    menu = Menu(
        int(packed[_KIND]),
        int(packed[_JOINTS]),
        int(packed[_FIRST_JOINT]),
        int(packed[_LAST_JOINT]),
    )
    end_of_rates = _HEADER + int(packed[_RATE_COUNT])
    end_of_cqis = end_of_rates + int(packed[_CQI_ENTRIES])
    return Settings(
        menu=menu,
        rates=packed[_HEADER:end_of_rates],
        cqis=packed[end_of_rates:end_of_cqis],
        feedback_options=packed[end_of_cqis:],
    )


@inlined
def _prepare(settings: Settings, table: Array, drawn: Array, actions: Array, block: Block) -> bool:
    """Part 1 at a fixed rate. Return False, with the state untouched, if an action is invalid."""
    if not decode_lanes(actions.reshape(-1), settings.menu, block.mode, block.p):
        return False
    begin_block(as_parameters(table), as_state(table), drawn, block)
    return True


@inlined
def _prepare_with_rate(
    settings: Settings, table: Array, drawn: Array, actions: Array, block: Block
) -> bool:
    """Part 1 under link adaptation."""
    values = actions.reshape(-1)
    rate_count = len(settings.rates)
    if not decode_rate_lanes(
        values, settings.menu, rate_count, block.mode, block.p, block.rate_index
    ):
        return False
    parameters = as_parameters(table)
    state = as_state(table)
    begin_block(parameters, state, drawn[SNR], block)
    assign_rates(settings.rates, parameters, state, block)
    gain = parameters.report_gain  # it moves a report to the lane's mean SNR, and adds the bias
    # Both calls write `next_cqi`, so the next block's report must come last.
    _finish_reports(drawn[REPORT], gain, settings.cqis, block.report, block.next_cqi)
    _finish_reports(drawn[NEXT_REPORT], gain, settings.cqis, parameters.next_report, block.next_cqi)
    return True


@inlined
def _finish_reports(drawn: Array, gain: Array, cqis: Array, reports: Array, indices: Array) -> None:
    """Fill `reports`: scale each lane's drawn report by its `gain`, and round it down to a CQI.

    If the link has CQIs, their `indices` are filled in too.
    """
    for lane in range(len(drawn)):
        reports[lane] = drawn[lane] * gain[lane]
    if len(cqis):
        for lane in range(len(drawn)):
            indices[lane] = _highest_reached(reports[lane], cqis)
        for lane in range(len(drawn)):
            reports[lane] = cqis[np.uintp(CQI_COUNT + indices[lane])]


@inlined
def _highest_reached(report: float, cqis: Array) -> int:
    """Return the highest CQI whose threshold the report reaches. Counting beats a search here."""
    cqi = 0
    for higher in range(1, CQI_COUNT):
        cqi += report >= cqis[higher]
    return cqi


finish_reports = CompiledWhenBusy(_finish_reports, "reports")  # for a reset


@inlined
def _first_lane_of(block: Block) -> tuple[Any, ...]:
    """Return the fields of a `Block`, in their order, as the scalars that one environment gives."""
    return (
        float(block.snr[0]),
        int(block.mode[0]),
        float(block.p[0]),
        bool(block.ack_head[0]),
        bool(block.ack_next[0]),
        int(block.lost[0]),
        float(block.reward[0]),
        float(block.report[0]),
        int(block.rate_index[0]),
        float(block.rate_head[0]),
        float(block.rate_next[0]),
        int(block.next_cqi[0]),
    )


class Kernels(NamedTuple):
    """The step in three forms. Each reports whether the actions were valid."""

    many_lanes: CompiledWhenBusy
    one_lane: CompiledWhenBusy
    prepare_only: Any


@cache
def kernels_for(observe: Observer, has_rates: bool) -> Kernels:
    """Return the step, with one kind of feedback compiled into it."""
    prepare = _prepare_with_rate if has_rates else _prepare

    def many_lanes(
        packed: Array, table: Array, curve: Array | None, memory: Array,
        snrs: Array, cursor: int, actions: Array | None, obs: Array,
        reals: Array, integers: Array, booleans: Array,
    ) -> bool:  # fmt: skip
        """The last three arguments are the tables of the `Block`, which the step fills in.

        With `actions` None, the block is prepared, and a receiver has set the thresholds.
        """
        settings = _unpacked(packed)
        block = as_block(reals, integers, booleans)
        if actions is not None:  # noqa: SIM102  (numba prunes only a test that stands alone)
            if not prepare(settings, table, snrs[cursor], actions, block):
                return False
        parameters = as_parameters(table)
        state = as_state(table)
        thresholds = (state.R1, state.R2)
        if actions is None:
            thresholds = (parameters.head_threshold, parameters.next_threshold)
        may_superpose = settings.menu.last_joint == SUPERPOSITION
        send(parameters, curve, state, thresholds, block, may_superpose)
        observe(settings.feedback_options, parameters, state, block, memory, obs)
        return True

    def one_lane(
        packed: Array, table: Array, curve: Array | None, memory: Array,
        snrs: Array, cursor: int, action: Array, obs: Array,
    ) -> tuple[Any, ...]:  # fmt: skip
        """The same for a single environment. It also returns the `Block`, as Python scalars."""
        settings = _unpacked(packed)
        block = block_in_spare_rows(table)
        is_valid = prepare(settings, table, snrs[cursor], action, block)
        if is_valid:
            parameters = as_parameters(table)
            state = as_state(table)
            may_superpose = settings.menu.last_joint == SUPERPOSITION
            send(parameters, curve, state, (state.R1, state.R2), block, may_superpose)
            observe(settings.feedback_options, parameters, state, block, memory, obs.reshape(1, -1))
        return (is_valid, *_first_lane_of(block))

    def prepare_only(
        packed: Array, table: Array, drawn: Array, actions: Array,
        reals: Array, integers: Array, booleans: Array,
    ) -> bool:  # fmt: skip
        """Part 1 alone, for a receiver that must see the block before it is sent."""
        block = as_block(reals, integers, booleans)
        return prepare(_unpacked(packed), table, drawn, actions, block)

    # numba links compiled code by these names, so each variant needs its own.
    many_lanes.__qualname__ = "many_lanes" + observe.__name__
    one_lane.__qualname__ = "one_lane" + observe.__name__
    prepare_only.__qualname__ = "prepare_only" + prepare.__name__
    return Kernels(
        many_lanes=CompiledWhenBusy(many_lanes, "obs"),
        one_lane=CompiledWhenBusy(one_lane, "obs"),
        prepare_only=compiled_in_place(prepare_only),
    )
