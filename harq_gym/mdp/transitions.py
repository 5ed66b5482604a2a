"""A policy's Markov chain with rewards, and what it brings in the long run."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import inlined
from harq_gym.link.records import Counts
from harq_gym.mdp.markov_chain import long_run_distribution, relative_values


class LongRun(NamedTuple):
    """Means per block. A mean over several chains, or one that was sampled, has no distribution."""

    throughput: float
    delivered: float  # packets
    lost: float
    distribution: Array = np.empty(0)
    first_nacks: float | None = None  # failed first transmissions, under link adaptation
    delays: float | None = None  # the blocks that the delivered packets took, where that is known

    @classmethod
    def of(cls, means: Iterable[Any]) -> "LongRun":
        throughput, delivered, lost, *more = map(float, means)
        return cls(throughput, delivered, lost, np.empty(0), *more)

    @property
    def means(self) -> Array:
        """In the order of `Counts`, and then `first_nacks` and `delays` if they are known."""
        figures = self.throughput, self.delivered, self.lost, self.first_nacks, self.delays
        return np.array([each for each in figures if each is not None])

    @property
    def delay(self) -> float | None:
        """The mean blocks from a packet's first transmission to its decoding, both counted."""
        if self.delays is None or not self.delivered:
            return None
        return self.delays / self.delivered

    @property
    def bler(self) -> float | None:
        """Of first transmissions. In the long run as many packets begin as finish."""
        if self.first_nacks is None:
            return None
        return min(self.first_nacks / max(self.lost + self.delivered, 1e-300), 1.0)

    @property
    def cost(self) -> float:
        return self.lost

    @property
    def outage(self) -> float:
        return self.lost / (self.lost + self.delivered) if self.lost else 0.0

    def reward(self, loss_penalty: float) -> float:
        return self.throughput - loss_penalty * self.lost


class Transitions(NamedTuple):
    """A row for each of some points and its action. Over all states, it is a Markov chain."""

    matrix: sparse.csr_array
    counts: Counts  # expected in the block
    singles: int  # see `harq_gym.mdp.markov_chain`
    first_nacks: Array | None = None
    delays: Array | None = None

    def relative_values(self, rewards: Array) -> tuple[float, Array]:
        return relative_values(self.matrix, rewards, self.singles)

    def values_of_counts(self) -> Array:
        return np.array([self.relative_values(each)[1] for each in self.counts])

    def long_run(self) -> LongRun:
        distribution = long_run_distribution(self.matrix, self.singles)
        figures = *self.counts, self.first_nacks, self.delays
        means = (distribution @ each for each in figures if each is not None)
        return LongRun.of(means)._replace(distribution=distribution)


class Rows(NamedTuple):
    """`Transitions` while compiled code fills them in."""

    starts: Array
    successors: Array
    probabilities: Array
    acks: Array  # the probability of each (ack_head, ack_next), by row
    seen_at: Array  # by state: the last entry that leads to it

    @classmethod
    def empty(cls, count: int, states: int, room: int) -> "Rows":
        """`room` is the most entries there can be. Pages that are never written cost no memory."""
        entries = np.empty(room, np.uint32), np.empty(room)
        starts = np.zeros(count + 1, np.int64)
        acks = np.zeros((count, 2, 2))
        return cls(starts, *entries, acks, np.full(states, -1, np.int64))

    def plus(self, successors: Array, acks: Array) -> "Rows":
        """With four more entries to a row, which are by (row, ack_head, ack_next)."""
        used = self.starts[-1]
        ends = self.starts[1:].repeat(4)
        return self._replace(
            starts=self.starts + 4 * np.arange(len(self.starts)),
            successors=np.insert(self.successors[:used], ends, successors.ravel()),
            probabilities=np.insert(self.probabilities[:used], ends, acks.ravel()),
            acks=self.acks + acks,
        )

    def finish(self, counts: Iterable[Array], singles: int) -> Transitions:
        """`counts` are what each row's pairs of ACKs bring."""
        expected = (np.einsum("rab,rab->r", self.acks, each) for each in counts)
        return Transitions(self.matrix(), Counts(*expected), singles)

    def matrix(self) -> sparse.csr_array:
        used = self.starts[-1]
        matrix = sparse.csr_array((len(self.acks), len(self.seen_at)))
        # Assigned, not passed: the constructor would copy what is the largest array of a solve.
        matrix.data = self.probabilities[:used]
        matrix.indices = self.successors[:used].view("i4")
        matrix.indptr = self.starts.astype(np.int32)
        matrix.has_sorted_indices = False
        return matrix


@inlined
def add_entry(rows: Rows, start: int, used: int, target: int, probability: float) -> int:
    """Add to the row that began at `start`, and return how many entries are now used."""
    seen = rows.seen_at[np.uint64(target)]
    if seen >= start:
        rows.probabilities[np.uint64(seen)] += probability
        return used
    rows.seen_at[np.uint64(target)] = used
    rows.successors[np.uint64(used)] = target
    rows.probabilities[np.uint64(used)] = probability
    return used + 1
