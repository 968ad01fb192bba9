"""Keeps ranks in step, and notices when they cannot go on, without the collectives that are being checked."""

import json
import select
import signal
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import torch.distributed as dist

_POLL_SECONDS = 0.25
_ENDING_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class Ranks:
    """Ranks post values under a topic, in the store that they met through. Until ``connect``, this one is alone."""

    def __init__(self, rank: int) -> None:
        self.rank, self.count = rank, 1
        self._store: Any = dist.HashStore()  # The stubs of Store lack append.

    def connect(self, strategy: Any) -> None:
        if strategy.world_size > 1:
            # The store outlives a restart of the ranks, and with it what they posted.
            prefix = strategy.broadcast(f"check-{uuid.uuid4().hex}")
            environment = strategy.cluster_environment
            client = dist.TCPStore(environment.main_address, environment.main_port, timeout=timedelta(seconds=30))
            self._store, self.count = dist.PrefixStore(prefix, client), strategy.world_size

    def post(self, topic: str, value: Any = None) -> None:
        self._store.append(topic, json.dumps([self.rank, value]) + "\n")
        self._store.add(f"{topic}/count", 1)

    def posted(self, topic: str) -> dict[int, Any]:
        """What each rank has posted so far."""
        if not self._store.check([topic]):
            return {}
        return dict(sorted(map(json.loads, self._store.get(topic).splitlines()), key=lambda entry: entry[0]))

    def wait_for(self, topic: str, count: int) -> None:
        pause = 0.005
        while self._store.add(f"{topic}/count", 0) < count:
            time.sleep(pause := min(2 * pause, _POLL_SECONDS))

    def exchange(self, topic: str, value: Any = None) -> dict[int, Any]:
        self.post(topic, value)
        self.wait_for(topic, self.count)
        return self.posted(topic)

    def leave(self) -> None:
        """The first rank may hold the store, so it goes last. The others stay until it has said that they may go."""
        if self.rank == 0 or self.count == 1:
            self.post("printed")
            self.wait_for("left", self.count - 1)
            return
        with suppress(RuntimeError):  # The first rank may be gone before its store has answered.
            self.wait_for("printed", 1)
            self.post("left")


@contextmanager
def watched(trouble: Callable[[], str | None], give_up: Callable[[str], None]) -> Iterator[None]:
    """Call ``give_up`` on another thread, once ``trouble`` names some or a signal asks the process to end.

    A rank that waits in a collective runs no Python, not even a signal's handler. The wake-up socket still hears of it.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch() -> None:
        while True:
            if not select.select([reader], [], [], _POLL_SECONDS)[0]:
                if reason := trouble():
                    give_up(reason)
            elif not (number := reader.recv(1)):
                return
            elif number[0] in _ENDING_SIGNALS:
                give_up(f"ended by {signal.Signals(number[0]).name}, as when another rank has died")

    handlers = {number: signal.signal(number, lambda *_: None) for number in _ENDING_SIGNALS}
    wakeup = signal.set_wakeup_fd(writer.fileno())
    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(wakeup)
        for number, handler in handlers.items():
            signal.signal(number, handler)
        writer.shutdown(socket.SHUT_WR)
        thread.join()
        writer.close()
        reader.close()
