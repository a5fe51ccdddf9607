"""The list of coders, and calls that reach the right one from inside a compiled loop."""

from dataclasses import asdict
from typing import Any

from numba.extending import overload

from lqglink_common.arrays import Bytes, Floats, Ints
from lqglink_common.coders import adaptive, envelope, gaussian, markov
from lqglink_common.coders.base import Coder, CoderSettings
from lqglink_common.coders.prefix_codes import INVALID
from lqglink_common.errors import InputError, unknown_name

_REGISTERED: tuple[type[Coder], ...] = (
    gaussian.GaussianCoder,
    adaptive.AdaptiveCoder,
    markov.MarkovCoder,
    envelope.EnvelopeCoder,
)
CODERS = {coder.name: coder for coder in _REGISTERED}
_BY_MODEL = {coder.model_type: coder for coder in _REGISTERED}
_INLINED = {"_nrt": False, "forceinline": True}


def coder_class(name: str) -> type[Coder]:
    if not isinstance(name, str) or name not in CODERS:
        raise unknown_name("coder", name, CODERS)
    return CODERS[name]


def choose_coder(default: CoderSettings, name: str | None, **options: Any) -> CoderSettings:
    """Settings from a user's choices. `default` fills the gaps, if it is for the same coder."""
    given = {key: value for key, value in options.items() if value is not None}
    name = default.name if name is None else name
    for key in given:
        if key not in coder_class(name).options:
            takers = " or ".join(coder.name for coder in _REGISTERED if key in coder.options)
            raise InputError(f"the {name} coder has no {key} option; it is for {takers}")
    inherited = asdict(default) if name == default.name else {"name": coder_class(name).name}
    return CoderSettings(**(inherited | given))


def make_coder(sigmas: Floats, settings: CoderSettings) -> Coder:
    return coder_class(settings.name).create(sigmas, settings)


def write_codeword(model: Any, symbols: Ints, dither: Floats, buffer: Bytes) -> int:
    return _BY_MODEL[type(model)].write(model, symbols, dither, buffer)


def read_codeword(model: Any, symbols: Ints, dither: Floats, buffer: Bytes, end: int) -> int:
    return _BY_MODEL[type(model)].read(model, symbols, dither, buffer, end)


def read_codeword_at(model: Any, symbols: Ints, dither: Floats, buffer: Bytes, start: int) -> int:
    """For the one coder that sends redundancy. It gives the position after this one."""
    raise NotImplementedError("only compiled code reads redundancy")


@overload(read_codeword_at, jit_options=_INLINED, strict=False)
def _compile_read_at(model: Any, symbols: Any, dither: Any, buffer: Any, start: Any) -> Any:
    if model.instance_class is not gaussian.GaussianModel:
        return lambda model, symbols, dither, buffer, start: INVALID
    return lambda model, symbols, dither, buffer, start: gaussian.read_at(
        model, symbols, dither, buffer, 8 * len(buffer), start
    )


@overload(write_codeword, jit_options=_INLINED, strict=False)
def _compile_write(model: Any, symbols: Any, dither: Any, buffer: Any) -> Any:
    write = _BY_MODEL[model.instance_class].write
    return lambda model, symbols, dither, buffer: write(model, symbols, dither, buffer)


@overload(read_codeword, jit_options=_INLINED, strict=False)
def _compile_read(model: Any, symbols: Any, dither: Any, buffer: Any, end: Any) -> Any:
    read = _BY_MODEL[model.instance_class].read
    return lambda model, symbols, dither, buffer, end: read(model, symbols, dither, buffer, end)
