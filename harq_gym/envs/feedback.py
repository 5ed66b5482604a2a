"""The feedback that the transmitter gets, and so what it observes.

Every observation starts k1/K, k2/K, and goes on with one entry for the head and one for next. That
order is released, and is not the order of a `State`. Only a `Feedback` knows where each entry lies.
Other code asks it to read an observation, or looks an entry up by its name.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import inlined
from harq_gym.link.arguments import SNR_DB_LIMITS
from harq_gym.link.parameters import Link
from harq_gym.link.records import Block, LaneParameters, State

ROUNDS_OF_HEAD, ROUNDS_OF_NEXT, OF_HEAD, OF_NEXT = range(4)
CURRENT = 4  # entries before the last SNR or the history
#: What a history holds of each past block. The mode shows as (mode + 1) / 4, so that 0 is no block.
PAST_NAMES = ("mode", "p", "ack_head", "ack_next")
_PAST_MODE, _PAST_P, _PAST_ACK_HEAD, _PAST_ACK_NEXT, PER_PAST_BLOCK = range(5)
COUNTERS = {"rounds_head": 1.0, "rounds_next": 1.0}
ACKS = {"ack_head": 1.0, "ack_next": 1.0}
_SATURATED = 2.0**-25  # what single precision cannot tell from 0 beside 1
_LEVELS, _AMI_LIMIT, _MEAN_SNR = range(3)  # the `options` of `Amis`

#: Compiled into the step: (options, parameters, state, block, memory, obs), after the block.
Observer = Callable[[Array, LaneParameters, State, Block, Array, Array], None]


@dataclass(frozen=True)
class Feedback(ABC):
    """A kind of feedback on one link. Lanes that have sent nothing have a memory of zeros."""

    link: Link

    name: ClassVar[str]
    #: The observation is a function of the state, so a policy can be asked about each state.
    shows_amis: ClassVar[bool]
    #: It gives the state away in full, so the optimum is known and not merely bracketed.
    shows_state: ClassVar[bool]

    @property
    def label(self) -> str:
        return f"{self.name} feedback"

    @property
    @abstractmethod
    def entries(self) -> dict[str, float]:
        """The name and the upper bound of each entry, in order. The lower bounds are 0."""

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.entries)

    def index(self, name: str) -> int:
        """Return the place of the named entry in an observation."""
        return self.names.index(name)

    @property
    @abstractmethod
    def observer(self) -> Observer:
        """The function that writes the observation after each block."""

    @property
    def options(self) -> list[float]:
        """The numbers that `observer` needs."""
        return []

    @property
    def memory_size(self) -> int:
        return 0

    @property
    def levels(self) -> int:
        """Levels to which it quantises a pending AMI: 1 tells nothing, and 0 stands for exact."""
        return 0 if self.shows_amis else 1

    @abstractmethod
    def observe(
        self, parameters: LaneParameters, state: State, last_snr: Array, obs: Array
    ) -> None:
        """Fill in, over zeros, what lanes with no past observe in `state`, as after a reset."""

    def show_channel(self, last_snr: Array, obs: Array) -> None:  # noqa: B027
        """Correct `obs` for a mean SNR that has just moved. Only a report needs that."""

    def counters(self, obs: Array) -> Array:
        """Return k1 and k2, with a row for each observation.

        Counters that no link can show, as after a wrapper's noise, become the nearest valid ones.
        """
        K = self.link.max_rounds
        k1, k2 = np.rint(obs[:, [ROUNDS_OF_HEAD, ROUNDS_OF_NEXT]].T * K).astype(int)
        k1 = np.minimum(k1, K - 1)
        return np.column_stack([k1, np.minimum(k2, np.maximum(k1 - 1, 0))])


def past_entries(names: tuple[str, ...], blocks: int) -> dict[str, float]:
    """Return the entries of a history, newest block first: "p_2" is the share two blocks ago."""
    return {f"{name}_{ago}": 1.0 for ago in range(1, blocks + 1) for name in names}


def shown_db(snr_db: Any) -> Array:
    """An SNR as an entry of an observation. Its scale is the same on any link."""
    low, high = SNR_DB_LIMITS
    return np.clip((snr_db - low) / (high - low), 0, 1)


def read_db(entries: Array) -> Array:
    """The reverse of `shown_db`."""
    low, high = SNR_DB_LIMITS
    return low + (high - low) * entries.astype(np.float64)


# Compiled code shows one lane at a time. NumPy shows them all at once, with a slice for `lane`.


@inlined
def show_counters(parameters: LaneParameters, state: State, lane: Any, obs: Array) -> None:
    obs[lane, ROUNDS_OF_HEAD] = state.k1[lane] * parameters.per_round[lane]
    obs[lane, ROUNDS_OF_NEXT] = state.k2[lane] * parameters.per_round[lane]


@inlined
def _show_amis(
    limit: float, parameters: LaneParameters, state: State, lane: Any, obs: Array
) -> None:
    obs[lane, OF_HEAD] = np.minimum(state.I1[lane], limit) * parameters.per_bit[lane]
    obs[lane, OF_NEXT] = np.minimum(state.I2[lane], limit) * parameters.per_bit[lane]


@inlined
def _show_levels(
    options: Array, parameters: LaneParameters, state: State, lane: Any, obs: Array
) -> None:
    """Show each pending AMI as the middle of the level that it lies in."""
    levels = options[_LEVELS]
    limit = options[_AMI_LIMIT]
    for entry, rounds, ami in ((OF_HEAD, state.k1, state.I1), (OF_NEXT, state.k2, state.I2)):
        level = np.minimum(np.maximum(np.ceil(ami[lane] / limit * levels), 1.0), levels)
        top = limit / parameters.rate[lane]
        obs[lane, entry] = (level - 0.5) / levels * top * (rounds[lane] > 0)


@inlined
def _last_snr_shown(snr: Any, mean_snr: Any) -> Any:
    """Its Rayleigh quantile at the link's `snr_db`. A lane's own mean may be a secret."""
    return -np.expm1(-snr / mean_snr)


@inlined
def _observe_amis(
    options: Array,
    parameters: LaneParameters,
    state: State,
    block: Block,
    memory: Array,
    obs: Array,
) -> None:
    limit = options[_AMI_LIMIT]
    mean_snr = options[_MEAN_SNR]  # 0 if the last SNR is not shown
    for lane in range(len(obs)):
        show_counters(parameters, state, lane, obs)
        _show_amis(limit, parameters, state, lane, obs)
    if options[_LEVELS]:
        for lane in range(len(obs)):
            _show_levels(options, parameters, state, lane, obs)
    if mean_snr:
        for lane in range(len(obs)):
            obs[lane, CURRENT] = _last_snr_shown(block.snr[lane], mean_snr)


@dataclass(frozen=True)
class Amis(Feedback):
    """Both AMIs over R; and on a channel with memory, the last block's SNR."""

    name = "multi-bit"
    shows_amis = shows_state = True

    @property
    def observer(self) -> Observer:
        return _observe_amis

    @property
    def entries(self) -> dict[str, float]:
        parts = self.link.parts
        top = parts.decoder.ami_limit * (1 / self.link.rate)
        of_channel = {"last_snr": 1.0} if parts.channel.has_memory else {}
        return COUNTERS | {"ami_head": top, "ami_next": top} | of_channel

    @property
    def options(self) -> list[float]:
        channel = self.link.parts.channel
        return [self.levels, self.link.parts.decoder.ami_limit, channel.scale * channel.has_memory]

    def observe(
        self, parameters: LaneParameters, state: State, last_snr: Array, obs: Array
    ) -> None:
        options = np.array(self.options)
        every = slice(None)
        show_counters(parameters, state, every, obs)
        _show_amis(options[_AMI_LIMIT], parameters, state, every, obs)
        if self.levels:
            _show_levels(options, parameters, state, every, obs)
        if options[_MEAN_SNR]:
            obs[:, CURRENT] = _last_snr_shown(last_snr, options[_MEAN_SNR])

    def read(self, obs: Array) -> tuple[State, Array]:
        """Return the state and the last SNR, as far as the observations tell."""
        channel = self.link.parts.channel
        seen = obs.T.astype(np.float64)
        k1, k2 = rounds = self.counters(obs).T
        R = np.full(len(obs), self.link.rate)
        I1, I2 = seen[[OF_HEAD, OF_NEXT]] * R * (rounds > 0)
        last_snr = np.zeros(len(obs))
        if channel.has_memory:
            last_snr = -channel.scale * np.log(np.maximum(1 - seen[CURRENT], _SATURATED))
        return State(k1, I1, R, k2, I2, R), last_snr


@dataclass(frozen=True)
class QuantisedAmis(Amis):
    """Each pending AMI as the middle of one of 2^bits even levels."""

    bits: int

    name = "quantised"
    shows_state = False

    @property
    def label(self) -> str:
        return f"{self.bits}-bit AMI feedback"

    @property
    def levels(self) -> int:
        return 2**self.bits


@inlined
def show_acks(block: Block, lane: int, obs: Array) -> None:
    obs[lane, OF_HEAD] = block.ack_head[lane]
    obs[lane, OF_NEXT] = block.ack_next[lane]


@inlined
def push_block(block: Block, lane: int, entries_per_block: int, past: Array) -> None:
    """Move a lane's history back by one block, and enter this block's `PAST_NAMES` in front."""
    for entry in range(past.shape[1] - 1, entries_per_block - 1, -1):
        past[lane, entry] = past[lane, entry - entries_per_block]
    past[lane, _PAST_MODE] = (block.mode[lane] + 1) / 4
    past[lane, _PAST_P] = block.p[lane]
    past[lane, _PAST_ACK_HEAD] = block.ack_head[lane]
    past[lane, _PAST_ACK_NEXT] = block.ack_next[lane]


@inlined
def _observe_acks(
    options: Array, parameters: LaneParameters, state: State, block: Block, past: Array, obs: Array
) -> None:
    for lane in range(len(obs)):
        show_counters(parameters, state, lane, obs)
        show_acks(block, lane, obs)
    if past.shape[1]:
        for lane in range(len(obs)):
            push_block(block, lane, PER_PAST_BLOCK, past)
            for entry in range(past.shape[1]):
                obs[lane, CURRENT + entry] = past[lane, entry]


@dataclass(frozen=True)
class Acks(Feedback):
    """The last block's two ACKs, then the transmitter's own last `history` blocks, newest first."""

    history: int

    name = "one-bit"
    shows_amis = shows_state = False

    @property
    def observer(self) -> Observer:
        return _observe_acks

    @property
    def entries(self) -> dict[str, float]:
        return COUNTERS | ACKS | past_entries(PAST_NAMES, self.history)

    @property
    def memory_size(self) -> int:
        return PER_PAST_BLOCK * self.history

    def observe(
        self, parameters: LaneParameters, state: State, last_snr: Array, obs: Array
    ) -> None:
        """With no past nothing is pending, and all is zero."""

    def after(self, counters: tuple[int, int], block: Block, past: Array, obs: Array) -> None:
        """What one lane observes after `block`, which is pushed onto its `past`."""
        numbers: Any = {"per_round": [1 / self.link.max_rounds]}
        parameters = LaneParameters(**dict.fromkeys(LaneParameters._fields) | numbers)
        numbers = {"k1": [counters[0]], "k2": [counters[1]]}
        state = State(**dict.fromkeys(State._fields) | numbers)
        _observe_acks(np.empty(0), parameters, state, block, past, obs)

    def acks(self, obs: Array) -> Array:
        """ack_head and ack_next, one row per observation."""
        return (obs[:, [OF_HEAD, OF_NEXT]] > 0.5).astype(int)
