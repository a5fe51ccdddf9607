"""Stand-ins for what lies between the ends: a serial cable, and a path for datagrams."""

import os
import random
import select
import socket
import threading
import time
import tty
from collections import deque
from contextlib import suppress
from pathlib import Path

from support import free_address, give_priority


class _Threaded:
    def __enter__(self):
        self._running, self._thread = True, threading.Thread(target=self._serve)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        self._close()

    def _serve(self):
        while self._running:
            self._turn()
        for _ in range(20):  # what the ends wrote last
            if not self._turn():
                break


class Cable(_Threaded):
    """Joins the ports `near` and `far` in the working folder. It keeps what each end wrote."""

    def __init__(self, baud=115200, paced=False, damage=0.0):
        self.near, self.far = (
            f"serial://{Path(e).absolute()}?baud={baud}" for e in ("near", "far")
        )
        self.written = {"near": bytearray(), "far": bytearray()}
        self.damaged, self.is_cut, self.longest_queue = 0, False, 0.0
        self._byte_seconds, self._damage, self._random = 10 / baud * paced, damage, random.Random(1)
        self._ports, self._lock = {}, threading.Lock()
        self._under_way = {"near": deque(), "far": deque()}
        for end in self.written:
            self.plug(end)

    def _serve(self):
        if self._byte_seconds:
            give_priority(threading.get_native_id())
        super()._serve()

    def plug(self, end):
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        Path(end).symlink_to(os.ttyname(theirs))
        self._ports[end] = ours, theirs

    def unplug(self, end):
        with self._lock:
            Path(end).unlink()
            for descriptor in self._ports.pop(end):
                os.close(descriptor)

    def _turn(self):
        time.sleep(0)
        with self._lock:
            ends = {ours: end for end, (ours, _) in list(self._ports.items())}
            dues = [
                queue[0][0] - time.perf_counter() for queue in self._under_way.values() if queue
            ]
            ready = select.select(list(ends), [], [], max(0, min([*dues, 0.02])))[0]
            for port in ready:
                self._take(ends[port], os.read(port, 4096))
            for end, queue in self._under_way.items():
                while queue and queue[0][0] <= time.perf_counter():
                    content = queue.popleft()[1]
                    with suppress(KeyError, BlockingIOError):
                        os.write(self._ports["far" if end == "near" else "near"][0], content)
        return ready

    def _take(self, end, content):
        self.written[end] += content
        content, queue, now = bytearray(content), self._under_way[end], time.perf_counter()
        for place in range(len(content)):
            if self._random.random() < self._damage:
                content[place] ^= self._random.randrange(1, 256)
                self.damaged += 1
        start = max(queue[-1][0], now) if queue else now
        if end == "near":
            self.longest_queue = max(self.longest_queue, start - now)
        if not self.is_cut:
            queue.append((start + len(content) * self._byte_seconds, content))

    def _close(self):
        for end in list(self._ports):
            self.unplug(end)


class Route(_Threaded):
    """Passes datagrams on to `target` and back. It may lose, repeat and reorder them."""

    def __init__(self, target, loss=0.0, disorder=0.0):
        host, port = target.removeprefix("udp://").split(":")
        self._target, self._sensor = (host, int(port)), None
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind((host, int(free_address().split(":")[1])))
        self.address = f"udp://{host}:{self._socket.getsockname()[1]}"
        self.seen, self.is_cut = {"up": [], "down": []}, False
        self._loss, self._disorder, self._random, self._held = loss, disorder, random.Random(1), []
        self.latency, self._under_way = 0.0, deque()

    def inject(self, frame, way):
        self._socket.sendto(frame, self._target if way == "up" else self._sensor)

    def _turn(self):
        while self._under_way and self._under_way[0][0] <= time.perf_counter():
            self.inject(*self._under_way.popleft()[1:])
        self._socket.settimeout(0.002 if self._under_way else 0.02)
        try:
            frame, origin = self._socket.recvfrom(2**16)
        except TimeoutError:
            return False
        way = "down" if origin == self._target else "up"
        self._sensor = origin if way == "up" else self._sensor
        self.seen[way].append(frame)
        late, self._held = self._held, []
        if self._random.random() < self._disorder:
            self._held.append((frame, way))
        if not self.is_cut:
            for each in [(frame, way)] * (self._random.random() >= self._loss) + late:
                self._under_way.append((time.perf_counter() + self.latency, *each))
        return True

    def _close(self):
        self._socket.close()
