"""The baseline for the three processes: a bare pyzmq ring that passes a sample number round."""

import multiprocessing
import select
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing.queues import SimpleQueue

import zmq

from lqglink_common.priority import Priority

_PAYLOAD = bytes(32)


def _forward(own_port: "SimpleQueue[int]", next_port: int) -> None:
    context = zmq.Context()
    inbox, outbox = context.socket(zmq.PULL), context.socket(zmq.PUSH)
    own_port.put(inbox.bind_to_random_port("tcp://127.0.0.1"))
    outbox.connect(f"tcp://127.0.0.1:{next_port}")
    while True:
        outbox.send(inbox.recv())


@contextmanager
def _ring() -> Iterator[tuple[zmq.Socket[bytes], zmq.Socket[bytes]]]:
    spawn, hops = multiprocessing.get_context("spawn"), []
    with (
        zmq.Context() as context,
        context.socket(zmq.PULL) as inbox,
        context.socket(zmq.PUSH) as outbox,
    ):
        port, ports = inbox.bind_to_random_port("tcp://127.0.0.1"), spawn.SimpleQueue()
        try:
            for _ in range(2):
                hops.append(spawn.Process(target=_forward, args=(ports, port), daemon=True))
                hops[-1].start()
                port = ports.get()
            outbox.linger = 0
            outbox.connect(f"tcp://127.0.0.1:{port}")
            outbox.send(_PAYLOAD)
            inbox.recv()
            yield outbox, inbox
        finally:
            for hop in hops:
                hop.terminate()
                hop.join()


def lockstep_seconds_per_sample(samples: int) -> float:
    with _ring() as (outbox, inbox):
        began = time.perf_counter()
        for _ in range(samples):
            outbox.send(_PAYLOAD)
            inbox.recv()
        return (time.perf_counter() - began) / samples


def paced_misses(samples: int, dt: float) -> int:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        return apart.submit(_paced_misses, samples, dt).result()


def _paced_misses(samples: int, dt: float) -> int:
    """As the plant does it: send on a schedule, and count replies that miss the next sample."""
    Priority().claim()  # The ring's threads and processes inherit what the nodes would claim.
    misses = 0
    with _ring() as (outbox, inbox):
        origin = time.perf_counter()
        for sample in range(samples):
            time.sleep(max(0.0, origin + sample * dt - time.perf_counter()))
            message, deadline = sample.to_bytes(8) + _PAYLOAD, origin + (sample + 1) * dt
            outbox.send(message)
            while True:
                if not inbox.poll(0):
                    select.select(
                        [inbox.fileno()], [], [], max(0.0, deadline - time.perf_counter())
                    )
                answered = inbox.poll(0) and inbox.recv() == message
                late = time.perf_counter() >= deadline
                if answered or late:
                    misses += late
                    break
    return misses
