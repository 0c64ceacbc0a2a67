"""Ctrl-C and SIGTERM, held back until the run has been saved."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Interrupted(Exception):
    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


@contextmanager
def deferred_signals(enabled: bool) -> Iterator[list[int]]:
    """The signals received so far. They take their usual effect when the block ends."""
    received: list[int] = []
    can_handle = enabled and threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if can_handle else ()
    previous = {n: signal.signal(n, lambda number, _: received.append(number)) for n in numbers}
    try:
        yield received
    except Interrupted as interruption:  # under MPI, it may have reached another rank
        received.append(interruption.number)
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if received:
        signal.raise_signal(received[0])
        raise KeyboardInterrupt  # the handler let it pass, but the run has stopped
