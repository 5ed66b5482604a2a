"""The names under which users hand in policies."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from harq_gym._runtime import InputError


def check_names(policies: Any, reserved: Collection[str]) -> None:
    if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
        raise InputError(
            f"policies must be a dictionary by name, such as {{'mine': model}}, got {policies!r}"
        )
    for name in policies:
        if name in reserved:
            raise InputError(f"policies cannot hold the name {name!r}: that row is always added")


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Among several policies, an error must say whose it is."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
