"""`Action`: what the transmitter decides before a block."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.modes import DROP, ONE_PACKET


class Action(NamedTuple):
    """One action, or with arrays for fields a batch of them. Code passes it whole."""

    mode: Any
    p: Any  # the head's share of the block: 1 in 1P, 0 in a drop, and between them in a joint mode

    @classmethod
    def of(cls, named: Mapping[str, Any]) -> "Action":
        """From a step's `info`, or a record."""
        return cls(*(named[field] for field in cls._fields))

    @classmethod
    def joined(cls, actions: Iterable["Action"]) -> "Action":
        """One batch of these actions or batches."""
        return cls(*map(np.hstack, zip(*actions, strict=True)))

    @property
    def size(self) -> int:
        return np.size(self.mode)

    def take(self, index: Any) -> "Action":
        return Action(*(field[index] for field in self))

    def item(self, index: int = 0) -> "Action":
        """One of a batch, as Python numbers."""
        return Action(*(field[index].item() for field in self))

    def repeated(self, count: int) -> "Action":
        """Each action `count` times in a row."""
        return Action(*(np.repeat(field, count) for field in self))

    def where(self, mask: Array, other: "Action") -> "Action":
        """`other` where `mask` is set, and this elsewhere."""
        return Action(*(np.where(mask, new, old) for new, old in zip(other, self, strict=True)))

    def put(self, index: Any, other: "Action") -> None:
        for field, values in zip(self, other, strict=True):
            field[index] = values

    def equals(self, other: "Action") -> Array:
        return np.logical_and.reduce([a == b for a, b in zip(self, other, strict=True)])

    def as_sent(self, k1: Array) -> "Action":
        """With nothing pending a new packet goes out in 1P, whatever was asked for."""
        return self.where(k1 == 0, HEAD_ALONE)


HEAD_ALONE, DROP_HEAD = Action(ONE_PACKET, 1.0), Action(DROP, 0.0)
