"""`Action`: what the transmitter decides before a block."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.modes import DROP, ONE_PACKET, sends_new_packet

NO_RATE = -1  # the `rate_index` of a block that sends no new packet


class _Fields(NamedTuple):
    mode: Any
    p: Any  # the head's share of the block: 1 in 1P, 0 in a drop, and between them in a joint mode


class Action(_Fields):
    """One action, or with arrays for fields a batch of them. Code passes it whole."""

    __slots__ = ()

    @staticmethod
    def of(named: Mapping[str, Any]) -> "Action":
        """Return the action that a step's `info`, or any dictionary of its fields, holds."""
        kind = RateAction if "rate_index" in named else Action
        return kind(*(named[field] for field in kind._fields))

    @staticmethod
    def joined(actions: Iterable["Action"]) -> "Action":
        """Return these actions, or batches of actions, as one batch."""
        actions = list(actions)
        return type(actions[0])(*map(np.hstack, zip(*actions, strict=True)))

    @property
    def size(self) -> int:
        return np.size(self.mode)

    def take(self, index: Any) -> Self:
        return type(self)(*(field[index] for field in self))

    def item(self, index: int = 0) -> Self:
        """Return one action of a batch, with Python numbers for fields."""
        return type(self)(*(field[index].item() for field in self))

    def repeated(self, count: int) -> Self:
        """Return a batch that holds each action `count` times in a row."""
        return type(self)(*(np.repeat(field, count) for field in self))

    def where(self, mask: Array, other: "Action") -> Self:
        """Return a copy that takes the fields of `other` wherever `mask` is set."""
        named = other._asdict().items()
        return self._replace(**{f: np.where(mask, new, getattr(self, f)) for f, new in named})

    def put(self, index: Any, other: "Action") -> None:
        for field, values in zip(self, other, strict=True):
            field[index] = values

    def equals(self, other: "Action") -> Array:
        return np.logical_and.reduce([a == b for a, b in zip(self, other, strict=True)])

    def as_sent(self, k1: Array, k2: Any = 0) -> Self:
        """With nothing pending a new packet goes out in 1P, whatever was asked for."""
        return self.where(k1 == 0, HEAD_ALONE)


class _RateFields(NamedTuple):
    mode: Any
    p: Any
    rate_index: Any  # into the link's `rates`, for the packet that is sent for the first time


class RateAction(_RateFields, Action):  # type: ignore[misc]
    """An `Action` under link adaptation."""

    __slots__ = ()

    def as_sent(self, k1: Array, k2: Any = 0) -> Self:
        """A rate counts only in a block that has a new packet."""
        sent = super().as_sent(k1)
        rate_index = np.where(sends_new_packet(k1, k2, self.mode), self.rate_index, NO_RATE)
        return type(self)(sent.mode, sent.p, rate_index)


HEAD_ALONE = Action(ONE_PACKET, 1.0)
DROP_HEAD = Action(DROP, 0.0)
