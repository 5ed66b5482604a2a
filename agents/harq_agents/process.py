"""Keeping a run and the process around it out of each other's way."""

import random
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch.distributions import Distribution

# SB3 draws from process-wide generators, so two runs in two threads would mix their numbers.
_ONE_RUN_AT_A_TIME = threading.RLock()
_PYTHONS_HANDLERS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


class Terminated(SystemExit):
    """SIGTERM came, and the run is saved. Uncaught, it exits with a shell's code for that."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


def seed_generators(seed: int) -> None:
    """Seed what SB3 draws from on the CPU. `torch.manual_seed` would reach CUDA and MPS too."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    torch.default_generator.manual_seed(seed)


@contextmanager
def isolated() -> Iterator[None]:
    """One torch thread and no distribution checks; then all is put back, generators included."""
    with _ONE_RUN_AT_A_TIME, torch.random.fork_rng(devices=[]):
        threads, validating = torch.get_num_threads(), Distribution._validate_args
        python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
        torch.set_num_threads(1)
        Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            Distribution.set_default_validate_args(validating)
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002


@contextmanager
def deferred_stop() -> Iterator[list[int]]:
    """Hold Ctrl-C and SIGTERM until the block ends, and list them as they come.

    A second Ctrl-C acts at once. A second SIGTERM does not: a job's shell may pass on its own.
    """
    received: list[int] = []

    def hold(number: int, _: object) -> None:
        received.append(number)
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    # A program that handles or ignores a signal itself keeps its own way.
    ours = {
        number: handler
        for number, handler in _PYTHONS_HANDLERS.items()
        if threading.current_thread() is threading.main_thread()
        and signal.getsignal(number) is handler
    }
    for number in ours:
        signal.signal(number, hold)
    try:
        yield received
    finally:
        for number, handler in ours.items():
            signal.signal(number, handler)
    if received:
        raise Terminated if signal.SIGTERM in received else KeyboardInterrupt
