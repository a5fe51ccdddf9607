"""Firmware built for this machine, and called from Python."""

import ctypes
import subprocess
from ctypes import CFUNCTYPE, POINTER, c_bool, c_char_p, c_int64, c_size_t, c_uint32, c_void_p
from dataclasses import replace
from pathlib import Path

import numpy as np

import lqglink
from lqglink.firmware.data import data_of
from lqglink.firmware.folder import firmware_files, write_folder
from support import ROOT, SAMPLES, require_tool

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wconversion", "-Werror", "-pedantic", "-Wshadow"]
PROGRAMS = ROOT / "tests" / "c"
STATUSES = [
    *("joining", "running", "unreadable", "mismatch", "busy"),
    *("silent", "too slow", "ended", "failed", "overflowed"),
]


def example(name="pendulum", **options):
    return lambda: lqglink.solve(lqglink.load_problem(name), **options)


def of_rank(rank, excess=1, **options):
    def solve():
        generator, eye = np.random.default_rng(rank), np.eye(rank)
        A = 0.9 * eye + 0.1 * generator.normal(size=(rank, rank))
        W = np.diag(np.geomspace(1, 30, rank))
        problem = lqglink.Problem(A=A, B=eye, W=W, Q=eye, R=eye, dt=0.01)
        design = lqglink.solve(problem, excess=excess, **options)
        assert design.rank == rank
        return design

    return solve


def with_repeats(solve):
    return lambda: replace(solve(), loss=0.05, repeats=3, carry=0.75)


def heater():
    """Its sensor reads degrees, and glitches."""
    A, B = [[0.98, 0.05], [0, 0.9]], [0, 0.2]
    keys = {"C": [40, 0], "V": 0.01, "track": "y0", "load": 1e-4, "input_min": -30, "input_max": 70}
    keys |= {"operating_point": 55, "operating_input": 30, "outlier_gate": 6}
    problem = lqglink.Problem(A, B, 1e-4, [50, 0], 0.1, dt=0.01, **keys)
    return lqglink.solve(problem, excess=40, interval=2)


def drive():
    """Its sensor reads the shaft's angle too, which the model leaves out."""
    A, B = [[1, 0.01, 0], [0, 0.99, 0.3], [0, -0.02, 0.7]], [0, 0, 0.1]
    keys = {"track": 1, "operating_point": [0, 150, 2], "operating_input": 12, "outlier_gate": 5}
    design = lqglink.solve(lqglink.Problem(A, B, [0, 0.01, 1e-3], [0, 1, 0], 0.1, dt=0.01, **keys))
    assert design.model.states == 2
    return design


DESIGNS = {
    "rank 1": example(cost=23),
    "rank 4": of_rank(4),
    "rank 6, raw low bits, small tables": of_rank(6, excess=1e-3, table_bytes=700),
    "rank 0": example("spring", excess=1e6),
    "noisy outputs, interval, delay": example(
        "pendulum-outputs", cost=150, interval=3, delay_ms=40
    ),
    "loss": example(cost=24, loss=0.1),
    "rank 4, repeats, interval": with_repeats(of_rank(4, excess=45, interval=2, table_bytes=2000)),
    "events, delay, loss": lambda: lqglink.load_design(SAMPLES / "design-v2-events.json"),
    "long header": example("spring", excess=60, interval="events", heartbeat=100),
    "set-points, a load, limits": example("motor", excess=120, interval=2, delay_ms=20, loss=0.2),
    "a line": lambda: lqglink.load_design(SAMPLES / "design-v2-baud.json"),
    "a gate, outputs, an operating point": heater,
    "a gate, a mode left out": drive,
}


def tool(*command, **options):
    if "/" not in command[0]:
        require_tool(command[0])
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def write(design, folder, is_float=False, schedule=(), **options):
    data = data_of(design, is_float, schedule)
    write_folder(Path(folder), firmware_files(design, data, **options))
    return data


def gcc(folder, *arguments):
    tool("gcc", *STRICT, f"-I{folder}/src", *sorted(Path(folder).glob("src/*.c")), *arguments)


class Firmware:
    def __init__(self, design, folder, is_float=False, schedule=(), is_written=False):
        """With `is_written`, the folder holds this design's firmware already."""
        self.design, self.data = design, data_of(design, is_float, schedule)
        if not is_written:
            write_folder(Path(folder), firmware_files(design, self.data))
        gcc(folder, PROGRAMS / "fields.c", "-shared", "-fPIC", "-o", f"{folder}/ends.so")
        self._library = ctypes.CDLL(str(Path(folder, "ends.so").absolute()))
        self.sizes = list((c_size_t * 4).in_dll(self._library, "sizes"))

    def function(self, name, result=None):
        function = getattr(self._library, name)
        function.restype = result
        return function

    def self_test(self):
        return self.function("lqglink_self_test", c_char_p)()


class _Struct:
    def __init__(self, firmware, size, values):
        self._firmware, self._memory = firmware, (c_int64 * (size // 8))()
        self._values = np.zeros(values, firmware.data.real)
        self._pointer = c_void_p(self._values.ctypes.data)

    def _call(self, name, *arguments, result=None):
        return self._firmware.function(name, result)(self._memory, *arguments)

    def _measured(self, measurement):
        if measurement is None:
            return None
        self._values[:] = measurement
        return self._pointer

    def _aim(self, name, values):
        return self._call(name, np.array(values, self._values.dtype).tobytes(), result=c_bool)


class CSensor(_Struct):
    def __init__(self, firmware, seed):
        super().__init__(firmware, firmware.sizes[0], firmware.design.model.readings)
        self._packet = ctypes.create_string_buffer(firmware.data.sizes["MAX_PACKET"])
        self._step = firmware.function("lqglink_sensor_step", c_size_t)
        self._bits = firmware.function("sensor_bits", c_int64)
        self._call("lqglink_sensor_init", c_int64(seed))

    def step(self, measurement):
        size = self._step(self._memory, self._measured(measurement), self._packet)
        return self._packet[:size] or None

    def set_point(self, values):
        return self._aim("lqglink_sensor_set_point", values)

    def skip(self, samples):
        self._call("lqglink_sensor_skip", c_int64(samples))

    @property
    def bits(self):
        return self._bits(self._memory)

    @property
    def missing_readings(self):
        return self._call("sensor_missing", result=c_int64)

    @property
    def rejected_readings(self):
        return self._call("sensor_rejected", result=c_int64)


class CController(_Struct):
    def __init__(self, firmware, seed):
        super().__init__(firmware, firmware.sizes[1], firmware.design.model.inputs)
        self._receive = firmware.function("lqglink_controller_receive", ctypes.c_int)
        self._step = firmware.function("lqglink_controller_step", c_bool)
        self._call("lqglink_controller_init", c_int64(seed))

    def step(self, packets=()):
        for packet in filter(None, packets):
            self._receive(self._memory, packet, c_size_t(len(packet)))
        self.is_closed = self._step(self._memory, self._pointer)
        return self._values.astype(np.float64)

    def set_point(self, values):
        return self._aim("lqglink_controller_set_point", values)

    def skip(self, samples):
        self._call("lqglink_controller_skip", c_int64(samples))

    @property
    def age(self):
        return self._call("controller_age", result=c_int64)


_WRITE = CFUNCTYPE(None, c_void_p, POINTER(ctypes.c_char), c_size_t)
_NONCE = CFUNCTYPE(None, c_void_p, c_void_p)


class _Setup(ctypes.Structure):
    _fields_ = (
        *(("seed", c_int64), ("write", _WRITE), ("nonce", _NONCE), ("context", c_void_p)),
        *(("secret", c_char_p), ("baud", c_uint32), ("with_plant", c_bool)),
    )


class CLink(_Struct):
    """`write` gets what it puts on the line, and `random_bytes` gives its nonces."""

    def __init__(self, firmware, role, write, random_bytes, seed, secret, baud, with_plant=False):
        model, is_sensor = firmware.design.model, role == "sensor"
        size = firmware.sizes[2 if is_sensor else 3]
        super().__init__(firmware, size, model.readings if is_sensor else model.inputs)
        self._role, self._poll = role, firmware.function(f"lqglink_{role}_link_poll", c_bool)
        put = _WRITE(lambda _, content, size: write(content[:size]))
        draw = _NONCE(lambda _, nonce: ctypes.memmove(nonce, random_bytes(8), 8) and None)
        self._setup = _Setup(seed, put, draw, None, secret, baud, with_plant)
        self._call(f"lqglink_{role}_link_init", ctypes.byref(self._setup))

    def poll(self, seconds, received=b""):
        micros = c_uint32(round(1e6 * seconds) % 2**32)
        return self._poll(self._memory, micros, received, c_size_t(len(received)))

    def send(self, measurement):
        return self._call("lqglink_sensor_link_step", self._measured(measurement), result=c_size_t)

    def act(self):
        """Whether the loop is under control, and the input."""
        is_closed = self._call("lqglink_controller_link_step", self._pointer, result=c_bool)
        return is_closed, self._values.astype(np.float64)

    def set_point(self, values):
        return self._aim(f"lqglink_{self._role}_set_point", values)

    def stop(self, failed):
        self._call(f"lqglink_{self._role}_link_stop", c_bool(failed))

    @property
    def status(self):
        return STATUSES[self._call(f"{self._role}_status", result=c_int64)]

    @property
    def sample(self):
        return self._call(f"{self._role}_sample", result=c_int64)

    @property
    def wait(self):
        """The seconds from the last poll to its next sample. Below 0 if it has no clock."""
        return self._call(f"{self._role}_wait", result=c_int64) / 1e6

    @property
    def latency(self):
        return self._call("controller_latency", result=c_int64) / 1e6

    @property
    def controller_fault(self):
        return self._call("controller_fault", result=c_int64)
