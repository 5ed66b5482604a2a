"""SNRs drawn ahead in batches. The sequence depends on the seed alone, never on the actions."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.link.channel import Channel
from harq_gym.link.parts import Parts
from harq_gym.link.report import Report

_BATCH = 2**13  # SNRs drawn at once: more would leave the cache, and cost fresh pages each time
_BLOCKS_PER_LANE_GENERATOR = 256  # each such generator costs a Python call per batch
_RECORDED = ("rngs", "rows", "cursor", "blocks", "_before_rows", "_memories", "_put_off")


class Source(Protocol):
    """A channel, or anything that draws as one does."""

    def start(self, rng: np.random.Generator, lanes: int, /) -> tuple[Array, Any]: ...
    def draw(self, rng: np.random.Generator, blocks: int, memory: Any, /) -> tuple[Array, Any]: ...


class _Reported(NamedTuple):
    channel: Channel
    report: Report

    def start(self, rng: np.random.Generator, lanes: int) -> tuple[Array, Any]:
        return self.report.start(self.channel, rng, lanes)

    def draw(self, rng: np.random.Generator, blocks: int, memory: Any) -> tuple[Array, Any]:
        return self.report.draw(self.channel, rng, blocks, memory)


def source_of(parts: Parts) -> Source:
    return _Reported(parts.channel, parts.report) if parts.report else parts.channel


class SnrStream:
    """The SNRs of `lanes` links, from one generator for all or from one generator each.

    `rows[cursor]` holds the coming block's SNRs, until `advance` marks them as used. Lanes run
    along the last axis. With reports, the axis before it has the three rows of `link.channel`.
    A problem's noise is drawn here too, with a row for each of its random inputs.

    Args:
        aged: If the source's report is given here, `ages` holds the `report_ages` of `rows`.
    """

    def __init__(
        self, source: Source, rngs: Sequence[np.random.Generator], lanes: int,
        aged: Report | None = None,
    ) -> None:  # fmt: skip
        self.rngs = rngs
        self._aged = aged
        self._draw_blocks = source.draw
        shared = len(rngs) == 1
        self.blocks = min(max(_BATCH // lanes, 1), 1024) if shared else _BLOCKS_PER_LANE_GENERATOR
        starts = [source.start(rng, lanes // len(rngs)) for rng in rngs]
        self._before_rows = np.concatenate([snr for snr, _ in starts], axis=-1)
        self._memories = [memory for _, memory in starts]
        self._put_off: dict[int, Array] = {}  # by lane: SNRs that `pause` pushed out of `rows`
        self._draw_rows()

    @property
    def last(self) -> Array:
        """The newest that is known of the channel: the last block's SNRs, or the next's reports."""
        return np.atleast_2d(self._last_rows)[-1]

    @property
    def _last_rows(self) -> Array:
        return self.rows[self.cursor - 1] if self.cursor else self._before_rows

    def report_ages(self) -> Array:
        """Return how many blocks old each report of `rows` is, by block and lane."""
        report = self._aged
        assert report is not None
        ages = np.full((self.blocks, self.rows.shape[-1]), report.delay, np.int64)
        if report.period > 1:
            drawn = np.array([report.blocks_drawn(memory) for memory in self._memories])
            for lane, waiting in self._put_off.items():
                drawn[lane] -= len(waiting)
            ages[:] = report.age(drawn + np.arange(-self.blocks, 0)[:, None])
        return ages

    def record(self) -> Record:
        return {name.lstrip("_"): getattr(self, name) for name in _RECORDED}

    def restore(self, record: Record) -> None:
        vars(self).update({name: record[name.lstrip("_")] for name in _RECORDED})
        self._update_ages()

    def advance(self) -> None:
        self.cursor += 1
        if self.cursor == self.blocks:
            self.draw_on()

    def draw_on(self) -> None:
        self._before_rows = self.rows[-1]
        self._draw_rows()

    def pause(self, mask: Array) -> None:
        """Let the coming block use up no SNR of these lanes. Each must have its own generator."""
        for lane in np.flatnonzero(mask).tolist():
            ahead = np.r_[self._last_rows[None, ..., lane], self.rows[self.cursor :, ..., lane]]
            self.rows[self.cursor :, ..., lane] = ahead[:-1]
            self._put_off[lane] = np.r_[ahead[-1:], self._put_off.get(lane, ahead[:0])]
        self._update_ages()

    def _draw_rows(self) -> None:
        columns = [self._draw(index) for index in range(len(self.rngs))]
        self.rows: Array = columns[0] if len(columns) == 1 else np.concatenate(columns, axis=-1)
        self.cursor: int = 0
        self._update_ages()

    def _update_ages(self) -> None:
        if self._aged:
            self.ages = self.report_ages()

    def _draw(self, index: int) -> Array:
        waiting = self._put_off.get(index)
        if waiting is None or len(waiting) < self.blocks:
            memory = self._memories[index]
            snr, self._memories[index] = self._draw_blocks(self.rngs[index], self.blocks, memory)
            if waiting is None:
                return snr
            waiting = np.r_[waiting, snr[..., 0]]
        self._put_off[index] = waiting[self.blocks :]
        return waiting[: self.blocks, ..., None].copy()
