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
def deferred_interrupt() -> Iterator[threading.Event]:
    """Hold a Ctrl-C until the block ends, and set the event. A second one acts at once."""
    interrupted = threading.Event()

    def hold(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    # A program that handles or ignores the signal itself keeps its own way.
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, hold)
    try:
        yield interrupted
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if interrupted.is_set():
        raise KeyboardInterrupt
