"""Reserving a link, or a problem, while a learner is on a budget of blocks.

The learner's own environments count its blocks. Any other environment of the same link would send
blocks for free, and so would a function that scores a policy there. Both are refused.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from harq_gym._runtime import InputError

_reserved: ContextVar[object] = ContextVar("reserved link", default=None)


@contextmanager
def reserving(link: object) -> Iterator[None]:
    token = _reserved.set(link)
    try:
        yield
    finally:
        _reserved.reset(token)


def refuse_if_reserved(link: object) -> None:
    reserved = _reserved.get()
    if reserved is not None and link == reserved:
        raise InputError(
            "a learner cannot score a policy on its trial's link, or run another environment of "
            "it, as those blocks would not be charged; step an env from trial.make_env instead"
        )
