"""Refusing a recipe whose values are each allowed, but together do not fit in memory."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from harq_gym import InputError

_ASSUMED_BYTES = 32 * 10**9  # where the system does not say, as on Windows
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_FLOAT = 4


def check_memory(recipe: dict[str, Any]) -> None:
    needs, limit = _needs(recipe), machine_bytes()
    if (total := sum(needs.values())) > limit:
        culprits = [key for key in max(needs, key=needs.__getitem__) if recipe.get(key)]
        raise InputError(
            f"this recipe needs about {total / 1e9:,.0f} GB of memory, and there are "
            f"{limit / 1e9:.0f}: lower {' or '.join(f'{key}={recipe[key]}' for key in culprits)}"
        )


def machine_bytes() -> int:
    limit = _ASSUMED_BYTES
    with suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(ValueError, OSError):
        limit = min(limit, int(_CONTAINER_LIMIT.read_text()))
    return limit


def _needs(recipe: dict[str, Any]) -> dict[tuple[str, ...], float]:
    """Bytes for each large part of a run, by the keys that size it."""
    lanes, lstm = recipe["lanes"], recipe.get("lstm_size", 0)
    width, depth = recipe.get("width", 0), recipe.get("depth", 1)
    observation = 8 + 6 * recipe.get("history", 0)
    rollout, buffer = lanes * recipe.get("n_steps", 0), recipe.get("buffer_size", 0)
    batch = min(recipe.get("batch_size", 0), rollout or buffer)
    activations = observation + 2 * recipe.get("ami_bins", 0) + 4 * width * depth + 16 * lstm
    weights = 2 * (width**2 * depth + 8 * lstm**2)
    floats = {
        ("lanes", "history", "width"): lanes * (8 * observation + 2 * width + 16 * lstm),
        # SB3 copies a rollout once, to shuffle it.
        ("lanes", "n_steps", "history", "lstm_size"): 2 * rollout * (observation + 4 * lstm + 12),
        # A checkpoint holds two more copies of what is filled.
        ("buffer_size", "history"): (buffer + 2 * min(buffer, recipe["steps"]))
        * (2 * observation + 4),
        ("batch_size", "width", "depth", "lstm_size"): batch * activations,
        ("width", "depth", "lstm_size"): 8 * weights,  # with gradients, Adam's moments and targets
    }
    return {keys: _FLOAT * count for keys, count in floats.items()}
