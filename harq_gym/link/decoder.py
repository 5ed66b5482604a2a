"""Decoders: when a packet gets through."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled_in_place
from harq_gym.link.modes import DROP, ONE_PACKET
from harq_gym.link.records import Block, State

# Observations and grids need a top. One threshold in 3.5 million would lie above this one.
_SPREADS_TO_LIMIT = 5
_BISECTIONS = 48
_DRAWN_AHEAD = 256  # thresholds from a lane's own generator, which costs a Python call each time


class Receiver(Protocol):
    """What a decoder hides of the pending packets, on each lane.

    One that has `arrays()`, which names all that it writes to, is pickled as those alone.
    """

    def judge(
        self,
        state: State,
        block: Block,
        thresholds: tuple[Array, Array],
        promoted: Array,
        sending: Array,
    ) -> None:
        """Before a block is sent, set the `thresholds` of head and next, in place.

        A packet then decodes if its AMI ends above its threshold, even one that gained nothing.

        Args:
            state: Before the block. A packet with k = 0 is a new one.
            block: Its `snr`, `mode` and `p`, and with rates its `rate_index`. The share may be
                rounded, in place, and a new packet's rate lowered to fit it.
            promoted: The lanes whose next packet became the head after their last block.
            sending: The lanes whose block counts. The others must use up no random numbers.
        """


class Decoder(Protocol):
    @property
    def is_solvable(self) -> bool:
        """False if the solver cannot state it, so that its scores can only be counted."""

    @property
    def ami_limit(self) -> float:
        """The top of the AMI axis, in the observation and on the solver's grid."""

    def receiver(self, rngs: Sequence[np.random.Generator], lanes: int) -> Receiver | None:
        """Simulator: None if every threshold is R. `rngs` hold one for all lanes, or one each.

        A decoder without this method is simulated from its `survival`.
        """

    def survival(self, rounds: int, ami: Array) -> Array:
        """Solver: the probability that `rounds` transmissions, 1 or more, have all failed.

        It never rises with `ami`. Above `ami_limit` the solver takes it to be 0.
        """


@dataclass(frozen=True)
class Sharp:
    """The paper's decoder, which succeeds the moment the AMI passes R."""

    rate: float

    is_solvable = True

    @property
    def ami_limit(self) -> float:
        return self.rate

    def receiver(self, rngs: Sequence[np.random.Generator], lanes: int) -> None:
        return None

    def survival(self, rounds: int, ami: Array) -> Array:
        return np.where(ami > self.rate, 0.0, 1.0)


@dataclass(frozen=True)
class Soft:
    """Each packet's hidden threshold is |T|, with T from Normal(R, spread^2), up to `ami_limit`.

    A negative threshold would decode a packet from no information at all. With |T|, a delivered
    packet costs at least R of mutual information in the mean, even for a policy that gives up on
    some. So the capacity still bounds the throughput.
    """

    rate: float
    spread: float

    is_solvable = True

    @property
    def ami_limit(self) -> float:
        return self.rate + _SPREADS_TO_LIMIT * self.spread

    def receiver(self, rngs: Sequence[np.random.Generator], lanes: int) -> Receiver:
        return _HiddenThresholds(self, rngs, lanes)

    def survival(self, rounds: int, ami: Array) -> Array:
        return np.where(ami > self.ami_limit, 0.0, threshold_above(ami, self.rate, self.spread))


def threshold_above(ami: Array, rate: Array | float, spread: Array | float) -> Array:
    """Return P(|T| > ami), for T from Normal(rate, spread^2)."""
    from scipy.special import ndtr

    with np.errstate(over="ignore"):  # the tiniest spreads give infinities, which will do
        both_tails = ndtr((rate - ami) / spread) + ndtr((-rate - ami) / spread)
    return np.minimum(both_tails, 1)


def receiver_of(
    decoder: Decoder, rngs: Sequence[np.random.Generator], lanes: int
) -> Receiver | None:
    if hasattr(decoder, "receiver"):
        return decoder.receiver(rngs, lanes)
    return _FromSurvival(decoder, rngs)


class _FromSurvival:
    """A packet that has failed at (k, I) gets the threshold T with S(k + 1, T) = u S(k, I)."""

    def __init__(self, decoder: Decoder, rngs: Sequence[np.random.Generator]) -> None:
        self._decoder = decoder
        self._rngs = rngs

    def judge(
        self,
        state: State,
        block: Block,
        thresholds: tuple[Array, Array],
        promoted: Array,
        sending: Array,
    ) -> None:
        uniforms = np.zeros((2, len(sending)))
        if len(self._rngs) < len(sending):
            self._rngs[0].random(out=uniforms)
        else:
            for lane in np.flatnonzero(sending).tolist():
                uniforms[:, lane] = self._rngs[lane].random(2)
        rounds = np.array([state.k1, state.k2], int)
        amis = np.array([state.I1, state.I2])
        wanted = uniforms * survival_at(self._decoder, rounds, amis)
        found = ami_for_survival(self._decoder, rounds + 1, wanted, amis - 1e-12)
        thresholds[0][:] = np.where(block.mode == DROP, np.inf, found[0])
        thresholds[1][:] = np.where(block.mode == ONE_PACKET, np.inf, found[1])

    def arrays(self) -> dict[str, Array]:
        return {}


def survival_at(decoder: Decoder, rounds: Array, ami: Array) -> Array:
    """S(rounds, ami), element by element, with S(0, .) = 1."""
    rounds, ami = np.broadcast_arrays(rounds, ami)
    survived = np.ones(ami.shape)
    for k in np.unique(rounds[rounds > 0]).tolist():
        chosen = rounds == k
        survived[chosen] = decoder.survival(int(k), ami[chosen])
    return survived


def ami_for_survival(decoder: Decoder, rounds: Array, survival: Array, lowest: Array) -> Array:
    """The least AMI from `lowest` up at which S(rounds, .) has fallen to `survival`."""
    low, high = np.broadcast_arrays(lowest, np.full(survival.shape, decoder.ami_limit))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        enough = survival_at(decoder, rounds, np.maximum(middle, 0)) <= survival
        low = np.where(enough, low, middle)
        high = np.where(enough, middle, high)
    return high


class _HiddenThresholds:
    """At most one packet starts in a block, so each block draws one threshold, needed or not.

    One seed then gives a packet that starts in a given block the same threshold under any policy.
    """

    def __init__(self, decoder: Soft, rngs: Sequence[np.random.Generator], lanes: int) -> None:
        self._decoder = decoder
        self._rngs = rngs
        self._pending = np.zeros((2, lanes))  # the thresholds of head and next
        self._is_shared = len(rngs) < lanes
        # Each lane's coming thresholds, and how many of them it has used.
        self._coming = np.empty((lanes, 1 if self._is_shared else _DRAWN_AHEAD))
        self._used = np.full(lanes, self._coming.shape[1])
        self._ran_out = True

    def judge(
        self,
        state: State,
        block: Block,
        thresholds: tuple[Array, Array],
        promoted: Array,
        sending: Array,
    ) -> None:
        if self._is_shared:
            self._coming[:, 0] = self._draw(0, len(self._used))
            self._used[:] = 0
        elif self._ran_out:
            for lane in np.flatnonzero(self._used == _DRAWN_AHEAD).tolist():
                self._coming[lane] = self._draw(lane, _DRAWN_AHEAD)
                self._used[lane] = 0
        self._ran_out = _deal(
            self._coming, self._used, self._pending, self._decoder.rate,
            state.k1, state.R1, state.k2, state.R2, block.mode, promoted, sending, *thresholds,
        )  # fmt: skip

    def arrays(self) -> dict[str, Array]:
        return {"pending": self._pending, "coming": self._coming, "used": self._used}

    def _draw(self, rng: int, count: int) -> Array:
        decoder = self._decoder
        drawn = self._rngs[rng].normal(decoder.rate, decoder.spread, count)
        lowest = 2 * decoder.rate - decoder.ami_limit  # so that no |T| passes the limit either
        return np.clip(drawn, lowest, decoder.ami_limit)


@compiled_in_place
def _deal(
    coming: Array,
    used: Array,
    pending: Array,
    drawn_for: float,
    k1: Array,
    R1: Array,
    k2: Array,
    R2: Array,
    mode: Array,
    promoted: Array,
    sending: Array,
    of_head: Array,
    of_next: Array,
) -> bool:
    """Give each new packet its threshold, and say whether some lane has none left to give.

    The normal variables are `drawn_for` one rate, and move with a packet's own.
    """
    ran_out = False
    for lane in range(len(used)):
        fresh = coming[lane, used[lane]]
        used[lane] += sending[lane]
        ran_out |= used[lane] == coming.shape[1]
        head = pending[1 if promoted[lane] else 0, lane] if k1[lane] else fresh
        next_ = pending[1, lane] if k2[lane] else fresh
        pending[0, lane] = head
        pending[1, lane] = next_
        of_head[lane] = np.inf if mode[lane] == DROP else abs(head + (R1[lane] - drawn_for))
        of_next[lane] = np.inf if mode[lane] == ONE_PACKET else abs(next_ + (R2[lane] - drawn_for))
    return ran_out
