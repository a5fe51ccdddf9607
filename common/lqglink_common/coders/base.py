"""The interface that every coder has."""

import hashlib
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from lqglink_common.arrays import Bytes, Floats, Ints
from lqglink_common.coders.prefix_codes import INVALID, MAX_MAGNITUDE
from lqglink_common.compiled import bind
from lqglink_common.errors import InputError, ProtocolError, whole_number

_TRIAL_PACKETS = 20_000


@dataclass(frozen=True)
class CoderSettings:
    """A coder's name and options. An option left as None takes the coder's own default."""

    name: str = "gaussian"
    cutoffs: tuple[int, ...] | None = None
    precision: int | None = None
    sorted: bool | None = None
    table_bytes: int | None = None

    def __post_init__(self) -> None:
        if self.cutoffs is not None:
            if not isinstance(self.cutoffs, Iterable):
                raise InputError(f"cutoffs must be a list of numbers, not {self.cutoffs!r}")
            cutoffs = tuple(whole_number("each cutoff", k, 1, 2**32) for k in self.cutoffs)
            object.__setattr__(self, "cutoffs", cutoffs)
        if self.table_bytes is not None:
            size = whole_number("table_bytes", self.table_bytes, 1, 2**32)
            object.__setattr__(self, "table_bytes", size)
        if self.precision not in (None, 32, 64):
            raise InputError(f"precision must be 32 or 64, not {self.precision!r}")


@dataclass(frozen=True)
class Codeword:
    """A bit string. `len` counts its bits, `str` spells them, `bytes` pads them with zeros."""

    data: bytes
    length: int

    def __len__(self) -> int:
        return self.length

    def __bytes__(self) -> bytes:
        return self.data

    def __str__(self) -> str:
        return "".join(f"{byte:08b}" for byte in self.data)[: self.length]


class Coder(ABC):
    """One end's half of a prefix-free code for vectors of `width` integers.

    A subclass keeps its tables or counts in `model`, a named tuple of its own `model_type`, and
    supplies two functions over it. Only a valid codeword may change the model.
    """

    name: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()  # the fields of CoderSettings that it reads
    keeps_state: ClassVar[bool] = True
    compiled: ClassVar[bool] = True
    model_type: ClassVar[type]
    # write(model, symbols, dither, buffer) gives the length in bits.
    write: ClassVar[Callable[[Any, Ints, Floats, Bytes], int]]
    # read(model, symbols, dither, buffer, bits at hand) gives the length in bits, or INVALID
    # unless those bits are one codeword padded with zeros to whole bytes.
    read: ClassVar[Callable[[Any, Ints, Floats, Bytes, int], int]]

    def __init__(self, model: tuple[Any, ...], width: int) -> None:
        self.model = model
        self.width = width
        self.symbols, self.dither = np.zeros(width, np.int64), np.zeros(width)
        # Room for an escape and the longest Elias code in every component.
        self.buffer = np.zeros(24 * width + 16, np.uint8)
        self._bytes = self.buffer.data
        arrays = model, self.symbols, self.dither, self.buffer
        self._write = bind(type(self).write, *arrays, compiled=self.compiled)
        self._read = bind(type(self).read, *arrays, then=(0,), compiled=self.compiled)

    def __getstate__(self) -> tuple[Any, ...]:
        return self.model, self.width

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        Coder.__init__(self, *state)

    @classmethod
    @abstractmethod
    def create(cls, sigmas: Floats, settings: CoderSettings) -> Self:
        """A coder for components with these standard deviations."""

    @abstractmethod
    def reset(self) -> None:
        """Forget every symbol so far."""

    def encode(self, symbols: Iterable[int], dither: Iterable[float] | None = None) -> Codeword:
        """The codeword for one vector of integers, each within ±2⁶². Updates the model."""
        self.symbols[:] = self._checked_symbols(symbols)
        self.dither[:] = self._checked_dither(dither)
        return Codeword(*self.pack())

    def decode(self, word: Codeword | bytes, dither: Iterable[float] | None = None) -> list[int]:
        """The integers in a codeword, or in its padded bytes. Updates the model."""
        if not isinstance(word, Codeword | bytes | bytearray | memoryview):
            raise InputError(f"decode takes what encode gave, or its bytes, not {word!r}")
        self.dither[:] = self._checked_dither(dither)
        self.unpack(bytes(word))
        return self.symbols.tolist()

    def pack(self) -> tuple[bytes, int]:
        """Encode `self.symbols` under `self.dither`: the padded bytes, and the length in bits."""
        length = self._write()
        return self._bytes[: (length + 7) >> 3].tobytes(), length

    def unpack(self, data: bytes) -> int:
        """Decode into `self.symbols` under `self.dither`, and return the length in bits."""
        size = len(data)
        if size > len(self._bytes):
            raise ProtocolError(f"{size} bytes are more than any codeword takes")
        self._bytes[:size] = data
        length = self._read(8 * size)
        if length == INVALID:
            raise ProtocolError("the bytes are cut short, or are not one codeword")
        return length

    def fingerprint(self) -> str:
        """A digest of the model, which both ends compare before the first symbol."""
        digest = hashlib.sha256()
        for array in _arrays(self.model):
            digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
        return digest.hexdigest()[:16]

    def expected_bits(self, sigmas: Floats) -> float:
        """The mean length on Gaussian components, once the model has had time to learn."""
        self.reset()
        random = np.random.default_rng(0)
        shape, deviations = (_TRIAL_PACKETS, self.width), np.zeros(self.width)
        deviations[: len(sigmas)] = sigmas
        dithers = random.uniform(-0.5, 0.5, shape)
        symbols = np.floor(random.normal(0, deviations, shape) + dithers + 0.5)
        lengths = []
        for vector, dither in zip(symbols, dithers, strict=True):
            self.symbols[:], self.dither[:] = vector, dither
            lengths.append(self._write())
        self.reset()
        return float(np.mean(lengths[_TRIAL_PACKETS // 2 :]))

    def _checked_symbols(self, symbols: Iterable[int]) -> Ints:
        try:
            values = [operator.index(symbol) for symbol in symbols]
        except TypeError:
            raise InputError(f"symbols must be a list of integers, not {symbols!r}") from None
        if len(values) != self.width:
            raise InputError(f"this coder takes {self.width} integers, not {len(values)}")
        if any(abs(value) > MAX_MAGNITUDE for value in values):
            raise InputError("symbols must lie within ±2^62")
        return np.array(values, np.int64)

    def _checked_dither(self, dither: Iterable[float] | None) -> Floats:
        values = np.zeros(self.width) if dither is None else np.fromiter(dither, np.float64)
        if len(values) != self.width or not (abs(values) <= 0.5).all():
            raise InputError(f"the dither must be {self.width} numbers from -0.5 to 0.5")
        return values


def _arrays(model: tuple[Any, ...]) -> Iterable[Any]:
    for part in model:
        if isinstance(part, tuple):
            yield from _arrays(part)
        elif isinstance(part, np.ndarray | int):
            yield np.asarray(part)
