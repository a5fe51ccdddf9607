"""What a real node meets in a test: nodes on threads, stand-ins, a terminal, and a relay."""

import os
import socket
import subprocess
import termios
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from signal import SIGINT

import msgpack
import zmq
from zmq.utils.monitor import recv_monitor_message

from lqglink.results.recorded_run import RecordedRun
from lqglink_common.coders.registry import make_coder
from lqglink_common.node import NodeSettings
from lqglink_common.protocol.messages import identity
from lqglink_common.runner import ProcessRunner
from lqglink_common.transport.addresses import parse_address
from lqglink_common.transport.keys import Security
from lqglink_controller.node import ControllerNode
from lqglink_plant.node import PlantNode, PlantSettings
from lqglink_sensor.node import SensorNode
from support import PATIENCE, free_address


class ThreadedNodes(ExitStack):
    """Real nodes on real sockets, without the cost of a process. Records go to the folder `out`."""

    def __init__(self, design, keys=None):
        super().__init__()
        self.design, self.nodes, self._outcomes = design, {}, {}
        self.plant_address, self.link_address = free_address(), free_address()
        self._settings = NodeSettings(design, 0, Path("out"), Security(keys), PATIENCE)
        self._runners = {}

    def plant(self, **options):
        bind = parse_address(self.plant_address, 0)
        self._start(PlantNode(self._settings, bind, PlantSettings(**options)))

    def controller(self, drop=0.0):
        self._start(ControllerNode(self._settings, *self._addresses(self.link_address), drop))

    def sensor(self, controller=None):
        self._start(SensorNode(self._settings, *self._addresses(controller or self.link_address)))

    def outcome(self, role):
        return self._outcomes[role].result(PATIENCE)

    def finish(self):
        assert [self.outcome(role).error for role in self.nodes] == [None] * len(self.nodes)

    def stop(self, role):
        self._runners[role].request_stop(SIGINT)
        return self.outcome(role)

    def report(self):
        recorded = RecordedRun(["out"])
        return recorded.result(recorded.tally())

    def _addresses(self, link):
        return parse_address(self.plant_address, 0), parse_address(link, 0)

    def _start(self, node):
        self.nodes[node.role] = node
        self._runners[node.role] = runner = self.enter_context(ProcessRunner(node))
        self._outcomes[node.role] = self.enter_context(ThreadPoolExecutor(1)).submit(runner.run)
        self.callback(runner.request_stop, SIGINT)


@contextmanager
def dealer(address, **options):
    with _unconnected(**options) as peer:
        peer.connect(f"tcp://{address}")
        yield peer


def shakes_hands(address, **options):
    """Whether ZeroMQ lets a client with these options in."""
    endings = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
    with _unconnected(**options) as peer, peer.get_monitor_socket(endings) as monitor:
        peer.connect(f"tcp://{address}")
        assert monitor.poll(1000 * PATIENCE)
        event = recv_monitor_message(monitor)["event"]
        peer.disable_monitor()
    return event == zmq.EVENT_HANDSHAKE_SUCCEEDED


@contextmanager
def _unconnected(**options):
    with zmq.Context() as context, context.socket(zmq.DEALER) as peer:
        peer.linger, peer.rcvtimeo, peer.sndtimeo = 0, 1000 * PATIENCE, 1000 * PATIENCE
        for name, value in options.items():
            setattr(peer, name, value)
        yield peer


def hello(design, role="sensor", **changes):
    fields = identity(design, 0, make_coder(design.sigmas, design.coder))
    return msgpack.packb({"type": "hello", "role": role, "sample": 0} | fields | changes)


def answer(peer):
    """The next message that is not a probe."""
    while (message := msgpack.unpackb(peer.recv())) == {"type": "probe"}:
        pass
    return message


def join(peer, design, role):
    peer.send(hello(design, role))
    assert answer(peer)["type"] == "welcome"


class StandIns(ExitStack):
    """A sensor and a controller for a plant node, which take each sample when the test says."""

    def __init__(self, address, design):
        super().__init__()
        self.sensor, self.controller = (self.enter_context(dealer(address)) for _ in range(2))
        join(self.controller, design, "controller")
        join(self.sensor, design, "sensor")

    def step(self, samples=1):
        """Returns the plant's bye, if that comes first."""
        for _ in range(samples):
            if isinstance(message := answer(self.sensor), dict):
                return message
            self.controller.send(msgpack.packb([message[0], [1.0]]))
        return None

    def step_to_the_end(self):
        """Returns the error that the plant ends with."""
        return self.step(10**9)["error"]


@contextmanager
def paused_terminal(command):
    """A process whose messages go to a terminal that takes none until the block ends."""
    master, slave = os.openpty()
    termios.tcflow(slave, termios.TCOOFF)  # as Ctrl-S does
    process = subprocess.Popen(map(str, command), stdout=subprocess.PIPE, stderr=slave)
    threading.Thread(target=_drain, args=(master,), daemon=True).start()
    try:
        yield process
    except BaseException:
        process.kill()
        raise
    finally:
        termios.tcflow(slave, termios.TCOON)
        os.close(slave)


def _drain(descriptor):
    with suppress(OSError):
        while os.read(descriptor, 65536):
            pass
    os.close(descriptor)


class Relay:
    """Passes TCP connections on to `target`, and keeps every byte of both directions."""

    def __init__(self, target):
        self.address, self.seen = free_address(), {"up": bytearray(), "down": bytearray()}
        self._target, self._pumps, self._sockets = _split(target), [], []
        self._listener = socket.create_server(_split(self.address))
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        for connection in self._sockets[:]:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def total(self):
        """Once the connections have closed."""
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
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                self.seen[direction] += data
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


def _split(address):
    host, port = address.split(":")
    return host, int(port)
