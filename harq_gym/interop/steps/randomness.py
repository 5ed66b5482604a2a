"""Making a policy's random numbers repeatable, without disturbing those of its user."""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

_POLICY_STREAM = 2  # keeps a policy's random numbers apart from others drawn from the same seed


@contextmanager
def own_randomness(seed: int | None) -> Iterator[None]:
    """Seed the process-wide generators that a policy may draw on, and restore them afterwards.

    Those are Python's and numpy's, and torch's if torch has been imported.
    """
    sequence = np.random.SeedSequence(seed, spawn_key=(_POLICY_STREAM,))
    policy_seed = int(sequence.generate_state(1)[0])
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(policy_seed)
        np.random.seed(policy_seed)  # noqa: NPY002
        torch: Any = sys.modules.get("torch")
        if torch is not None:
            undo.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(policy_seed)
        yield
