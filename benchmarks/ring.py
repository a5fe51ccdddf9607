"""The baseline for the three processes: a bare pyzmq ring that passes a sample number round."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing.queues import SimpleQueue

import zmq

from lqglink_common.packets import PACKET_PATIENCE
from lqglink_common.priority import Priority
from lqglink_common.records.format import new_run_id
from lqglink_common.transport.zeromq import Socket, Waiter

_PAYLOAD = bytes(32)


def _forward(own_port: "SimpleQueue[int]", next_port: int) -> None:
    context = zmq.Context()
    inbox, outbox = context.socket(zmq.PULL), context.socket(zmq.PUSH)
    own_port.put(inbox.bind_to_random_port("tcp://127.0.0.1"))
    outbox.connect(f"tcp://127.0.0.1:{next_port}")
    while True:
        outbox.send(inbox.recv())


@contextmanager
def _ring() -> Iterator[tuple[Socket, Socket, Socket]]:
    """The first hop, a short cut to the last hop, and the return."""
    spawn, hops = multiprocessing.get_context("spawn"), []
    with (
        zmq.Context() as context,
        context.socket(zmq.PULL) as inbox,
        context.socket(zmq.PUSH) as outbox,
        context.socket(zmq.PUSH) as short_cut,
    ):
        port, ports = inbox.bind_to_random_port("tcp://127.0.0.1"), spawn.SimpleQueue()
        try:
            for socket in (short_cut, outbox):
                hops.append(spawn.Process(target=_forward, args=(ports, port), daemon=True))
                hops[-1].start()
                port = ports.get()
                socket.linger = 0
                socket.connect(f"tcp://127.0.0.1:{port}")
                socket.send(_PAYLOAD)
                inbox.recv()
            yield outbox, short_cut, inbox
        finally:
            for hop in hops:
                hop.terminate()
                hop.join()


def lockstep_seconds_per_sample(samples: int) -> float:
    with _ring() as (outbox, _, inbox):
        began = time.perf_counter()
        for _ in range(samples):
            outbox.send(_PAYLOAD)
            inbox.recv()
        return (time.perf_counter() - began) / samples


def paced_misses(samples: int, dt: float) -> int:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        return apart.submit(_paced_misses, samples, dt).result()


def _paced_misses(samples: int, dt: float) -> int:
    """Paced and counted as the plant does it.

    A sample is missed if it is skipped, if no reply comes in time, or if the first reply is to
    the tick that takes the short cut when the way round is slow.
    """
    # The ring's threads and processes inherit the priority and the core that the nodes claim.
    Priority().claim(new_run_id(), dt, time.perf_counter())
    misses = 0
    with _ring() as (outbox, short_cut, inbox):
        waiter, origin = Waiter(inbox), time.perf_counter()

        def reply(tick: bytes, deadline: float) -> bytes | None:
            while (left := deadline - time.perf_counter()) > 0:
                if waiter.wait(left) and (message := inbox.recv()).startswith(tick):
                    return message
            return None

        for sample in range(samples):
            time.sleep(max(0.0, origin + sample * dt - time.perf_counter()))
            tick, deadline, answer = sample.to_bytes(8), origin + (sample + 1) * dt, None
            if (now := time.perf_counter()) < deadline:
                outbox.send(tick + _PAYLOAD)
                if not (answer := reply(tick, now + PACKET_PATIENCE * (deadline - now))):
                    short_cut.send(tick)
                    answer = reply(tick, deadline)
            misses += answer != tick + _PAYLOAD or time.perf_counter() >= deadline
    return misses
