"""The design file: versioned JSON with a checksum, solved once and shipped to every node."""

import hashlib
import json
import math
from dataclasses import MISSING, asdict, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lqglink_common.airtime import DutyCycle
from lqglink_common.arrays import Floats
from lqglink_common.coders.base import CoderSettings
from lqglink_common.covariances import sensed_noise
from lqglink_common.design import (
    EVENTS,
    MAX_GATE,
    MAX_INTERVAL,
    MAX_REPEATS,
    MAX_STATES,
    MIN_GATE,
    Design,
    Model,
    check_burst,
)
from lqglink_common.disturbances import augmented
from lqglink_common.errors import InputError, whole_number
from lqglink_common.files import first_bytes, replacing
from lqglink_common.reference_tracking import set_point_origin
from lqglink_common.serial_timing import MAX_BAUD

FORMAT = "lqglink-design"
VERSION = 3
MAX_FILE_BYTES = 64 * 2**20

_DEFAULTS = {f.name: f.default for f in fields(Design) if f.default is not MISSING}
_OPTIONAL = [("coder", "table_bytes")]
_OPTIONAL += [("model", f.name) for f in fields(Model) if f.default is None]
_VERSION_2_KEYS = {"N", "track", "load", "input_min", "input_max"}
_VERSION_3_KEYS = {key for part, key in _OPTIONAL if part == "model"} - _VERSION_2_KEYS
_VERSION_3_LINK_KEYS = {"burst_ms", "duty_cycle"}
_HOW_TO_MAKE = "; make a design file with `lqglink design SOURCE -o FILE`"


def save_design(design: Design, path: str | PathLike[str]) -> None:
    """Write the file that `load_design` and the nodes read."""
    with replacing(Path(path)) as draft:
        draft.write_text(json.dumps(to_document(design), indent=1) + "\n", encoding="utf-8")


def load_design(path: str | PathLike[str]) -> Design:
    """Read a design file, and refuse one that is damaged or from a newer release."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_FILE_BYTES)
    except OSError as error:
        hint = _HOW_TO_MAKE if isinstance(error, FileNotFoundError) else ""
        raise InputError(f"cannot read {path}: {error.strerror}{hint}") from None
    if not is_design_file(Path(path)):
        raise InputError(f"{path} is not a design file{_HOW_TO_MAKE}")
    try:
        return from_document(json.loads(content))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: the design file is damaged ({error}); copy it again") from None


def is_design_file(path: Path) -> bool:
    """Whether the file calls itself a design, even if it is cut short or saved as UTF-16."""
    content = first_bytes(path, MAX_FILE_BYTES) if path.is_file() else b""
    return f'"{FORMAT}"'.encode() in content.replace(b"\0", b"")


def to_document(design: Design) -> dict[str, Any]:
    """In the lowest version that can hold the design, so that older releases can read it."""
    body = _body(design)
    version = _least_version(design.model, body)
    return {"format": FORMAT, "version": version, "checksum": _digest(body), "design": body}


def _least_version(model: Model, body: dict[str, Any]) -> int:
    if body["model"].keys() & _VERSION_3_KEYS or max(model.track or [0]) >= model.states:
        return 3
    if body.keys() & _VERSION_3_LINK_KEYS:
        return 3
    is_new = body.keys() & _DEFAULTS.keys() or any(key in body[p] for p, key in _OPTIONAL)
    return 2 if is_new else 1


def from_document(document: Any) -> Design:
    try:
        if document["version"] > VERSION:
            raise InputError(
                f"the design has version {document['version']}, newer than the version {VERSION} "
                "that this release reads; upgrade lqglink"
            )
        if document["version"] < 1 or document["checksum"] != _digest(document["design"]):
            raise ValueError("its checksum does not match")
        return _read_design(document["design"])
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"the design is damaged ({cause}); write it again with `lqglink design`"
        ) from None


def fingerprint(design: Design) -> str:
    """What the nodes compare. The coder is left out, so that its mismatch gets its own name."""
    body = _body(design)
    del body["coder"], body["least_cost"]  # The second follows from the rest.
    return _digest(body)[:16]


def _body(design: Design) -> dict[str, Any]:
    """A field is left out at its default, so that adding one changes no stored fingerprint."""
    body = _plain(asdict(design))
    for part, key in _OPTIONAL:
        if body[part][key] is None:
            del body[part][key]
    return {key: value for key, value in body.items() if value != _DEFAULTS.get(key, MISSING)}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) else value


def _digest(body: Any) -> str:
    text = json.dumps(body, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _read_design(body: dict[str, Any]) -> Design:
    body, has_least_cost = _DEFAULTS | {"least_cost": 0} | body, "least_cost" in body
    model, is_events = _read_model(body["model"]), body["interval"] == EVENTS
    whole, inputs = augmented(model), model.inputs
    states = whole.states
    rank = whole_number("the rank", len(body["sigmas"]), 0, states)
    sigmas = _array(body, "sigmas", rank)
    if not (sigmas > 0).all():
        raise ValueError("sigmas must be positive")
    numbers: dict[str, Any] = {
        field.name: float(_array(body, field.name))
        for field in fields(Design)
        if field.type is float
    }
    if not (0 <= numbers["loss"] < 1 and is_events == (0 < numbers["event_rate"] <= 1)):
        raise ValueError("loss and event_rate must be shares")
    check_burst(numbers["burst_ms"], model.dt)
    if not 1 <= numbers["code_spread"] <= 100:
        raise ValueError("code_spread must be from 1 to 100")
    if body["duty_cycle"] is not None and model.dt is None:
        raise ValueError("duty_cycle needs dt")
    design = Design(
        model=model,
        K=_array(body, "K", inputs, states),
        G=_array(body, "G", inputs, inputs),
        sensor_gain=_array(body, "sensor_gain", states, 0 if whole.C is None else model.outputs),
        channel=_array(body, "channel", rank, states),
        filter_gain=_array(body, "filter_gain", states, rank),
        sigmas=sigmas,
        interval=EVENTS
        if is_events
        else whole_number("interval", body["interval"], 1, MAX_INTERVAL),
        delay_samples=whole_number("delay_samples", body["delay_samples"], 0, MAX_INTERVAL),
        repeats=whole_number("repeats", body["repeats"], 0, MAX_REPEATS * bool(numbers["loss"])),
        heartbeat=whole_number("heartbeat", body["heartbeat"], is_events, MAX_INTERVAL * is_events),
        baud=whole_number("baud", body["baud"], 0, MAX_BAUD),
        solver=str(body["solver"]),
        coder=CoderSettings(**body["coder"]),
        duty_cycle=None if body["duty_cycle"] is None else DutyCycle(**body["duty_cycle"]),
        rest=_array(body, "rest", model.states + inputs, len(model.track)) if model.track else None,
        **numbers,
    )
    return design if has_least_cost else replace(design, least_cost=_least_cost(design))


def _least_cost(design: Design) -> float:
    """For a file without it: the noise that arrives between packets, on top of the minimum."""
    A, weight = augmented(design.model).A, design.K.T @ design.G @ design.K
    noise, spread, waiting = sensed_noise(design.model, design.sensor_gain), np.zeros_like(A), 0.0
    for _ in range(design.stride - 1):
        spread = A @ spread @ A.T + noise
        waiting += float(np.sum(weight * spread)) / design.stride
    return design.min_cost + waiting


def _read_model(body: dict[str, Any]) -> Model:
    states = whole_number("the number of states", len(body["state_names"]), 1, MAX_STATES)
    inputs = whole_number("the number of inputs", len(body["input_names"]), 1, MAX_STATES)
    outputs = None if body["C"] is None else len(body["C"])
    if body["dt"] is not None and not 0 < body["dt"] < math.inf:
        raise ValueError("dt must be positive")
    load, least, most = (
        _array(body, key, inputs) if key in body else None
        for key in ("load", "input_min", "input_max")
    )
    if load is not None and not (load.min() >= 0 and load.any()):
        raise ValueError("load must hold variances")
    model = Model(
        A=_array(body, "A", states, states),
        B=_array(body, "B", states, inputs),
        W=_array(body, "W", states, states),
        Q=_array(body, "Q", states, states),
        R=_array(body, "R", inputs, inputs),
        X0=_array(body, "X0", states, states),
        C=None if outputs is None else _array(body, "C", outputs, states),
        V=None if outputs is None else _array(body, "V", outputs, outputs),
        dt=body["dt"],
        name=str(body["name"]),
        description=str(body["description"]),
        state_names=tuple(map(str, body["state_names"])),
        input_names=tuple(map(str, body["input_names"])),
        N=_array(body, "N", states, inputs) if "N" in body else None,
        load=load,
        input_min=least,
        input_max=most,
    )
    return _with_device_terms(_with_outputs(model, body), body)


def _with_outputs(model: Model, body: dict[str, Any]) -> Model:
    if "tracked_C" in body:
        if model.C is not None:
            raise ValueError("tracked_C takes the place of C")
        rows = whole_number("the number of outputs", len(body["tracked_C"]), 1, MAX_STATES)
        model = replace(model, tracked_C=_array(body, "tracked_C", rows, model.states))
    outputs = len(model.output_matrix)
    last = model.states + outputs - 1
    return replace(
        model,
        track=tuple(whole_number("track", each, 0, last) for each in body.get("track", ())) or None,
        output_names=_names(body, "output_names", outputs) if "output_names" in body else None,
    )


def _with_device_terms(model: Model, body: dict[str, Any]) -> Model:
    if body.keys() & {"projection", "full_state_names"}:
        if model.C is not None:
            raise ValueError("projection is for a sensor that reads the state")
        count = whole_number("the number of readings", len(body["full_state_names"]), 1, MAX_STATES)
        model = replace(
            model,
            projection=_array(body, "projection", model.states, count),
            full_state_names=_names(body, "full_state_names", count),
        )
    gate = float(_array(body, "outlier_gate")) if "outlier_gate" in body else None
    if gate is not None and not MIN_GATE <= gate <= MAX_GATE:
        raise ValueError(f"outlier_gate must be from {MIN_GATE:g} to {MAX_GATE:g}")
    point, offset = (
        _array(body, key, size) if key in body else None
        for key, size in (("operating_point", model.readings), ("operating_input", model.inputs))
    )
    model = replace(model, outlier_gate=gate, operating_point=point, operating_input=offset)
    set_point_origin(model)  # Refuse now what the first set-point would.
    return model


def _names(body: dict[str, Any], key: str, count: int) -> tuple[str, ...]:
    if not isinstance(body[key], list | tuple) or len(body[key]) != count:
        raise ValueError(f"{key} must hold {count} names")
    return tuple(map(str, body[key]))


def _array(body: dict[str, Any], key: str, *shape: int) -> Floats:
    """Kernels do not check their indices, so every shape is checked here."""
    array = np.array(body[key], dtype=np.float64)
    if array.size == 0 and 0 in shape:
        return array.reshape(shape)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{key} must hold finite numbers in the shape {shape}")
    return array
