"""Stand-ins on loopback: a sensor that says what a test wants, and a relay that counts."""

import queue
import socket
import threading
import time
from contextlib import contextmanager, suppress

import msgpack
import zmq

import lqglink
from lqglink_common.coders.registry import make_coder
from lqglink_common.protocol.messages import identity
from support import PATIENCE, free_address


@contextmanager
def dealer(address, **options):
    with zmq.Context() as context, context.socket(zmq.DEALER) as peer:
        peer.linger, peer.rcvtimeo, peer.sndtimeo = 0, 1000 * PATIENCE, 1000
        for name, value in options.items():
            setattr(peer, name, value)
        peer.connect(f"tcp://{address}")
        yield peer


def hello(design_path, role="sensor", **changes):
    design = lqglink.load_design(design_path)
    fields = identity(design, 0, make_coder(design.sigmas, design.coder))
    return msgpack.packb({"type": "hello", "role": role, "sample": 0} | fields | changes)


def answer(peer):
    return msgpack.unpackb(peer.recv())


class Relay:
    """Passes TCP connections on to `target`, and keeps every byte of both directions."""

    def __init__(self, target, delay=0.0):
        self._delay = delay  # seconds, in each direction
        self.address, self.seen = free_address(), {"up": bytearray(), "down": bytearray()}
        self._target, self._pumps, self._sockets = _split(target), [], []
        self._listener = socket.create_server(_split(self.address))
        threading.Thread(target=self._accept, daemon=True).start()

    def inject(self, *frames):
        """Add whole ZeroMQ frames to what the client sends. Only while that client is silent."""
        for frame in frames:
            self._sockets[-1].sendall(b"\x02" + len(frame).to_bytes(8) + frame)

    def cut(self):
        for connection in self._sockets:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def total(self):
        for pump in self._pumps:
            pump.join(PATIENCE)
        return sum(map(len, self.seen.values()))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut()
        for connection in (self._listener, *self._sockets):
            connection.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                far = socket.create_connection(self._target)
                self._sockets += [near, far]
                for arguments in ((near, far, "up"), (far, near, "down")):
                    self._pumps.append(threading.Thread(target=self._pump, args=arguments))
                    self._pumps[-1].start()

    def _pump(self, source, sink, direction):
        under_way = queue.SimpleQueue()
        sender = threading.Thread(target=_deliver, args=(under_way, sink))
        sender.start()
        with suppress(OSError):
            while data := source.recv(65536):
                self.seen[direction] += data
                under_way.put((time.perf_counter() + self._delay, data))
        under_way.put(None)
        sender.join()


def _deliver(under_way, sink):
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for due, data in iter(under_way.get, None):
            time.sleep(max(0.0, due - time.perf_counter()))
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)


def _split(address):
    host, port = address.split(":")
    return host, int(port)
