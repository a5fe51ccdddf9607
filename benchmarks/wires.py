"""The pendulum on real links: bytes beside a MAVLink baseline, and a minute under each hardship."""

import math
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lqglink
from lqglink_common.serial_timing import line_seconds
from lqglink_common.transport import paced_line
from measuring import LQGLINK, Finding, Findings, command_json

OURS, BAUDS = "lqglink, with keys", (9600, 4800, 2400, 1200)

_COST = 30
_ROOT = Path(__file__).parent.parent
_MINUTE = 6000  # samples
_MOST_EXCESS = 1.25  # times the allowed one
# MAVLink 2 adds 12 bytes to a message, or 25 signed. The pendulum's state is four float32.
_MAVLINK = {"MAVLink 2, unsigned": 28, "MAVLink 2, signed": 41}
_UDP_AND_IP = 28


def _float32_excess(design: lqglink.Design, interval: int, delay: int = 0) -> float:
    """Measured, for a controller that gets the whole state so often, and predicts in between."""
    A, weight = design.model.A, design.K.T @ design.G @ design.K
    random, periods = np.random.default_rng(0), 40_000
    errors, total = np.zeros((periods, len(A))), 0.0  # float32's own rounding is far below W
    for age in range(delay + interval):
        total += float(np.mean(np.sum(errors @ weight * errors, 1))) * (age >= delay)
        errors = errors @ A.T + random.multivariate_normal(
            np.zeros(len(A)), design.model.W, periods
        )
    return total / interval


class EqualCost(NamedTuple):
    cost: float
    interval: int  # the baseline's
    rates: dict[str, dict[str, float]]  # bytes a second, by scheme and then by link
    costs: dict[str, float]  # ours, by link
    live_rates: dict[str, float]  # likewise, of a minute in real time at _COST


@cache
def equal_cost() -> EqualCost:
    """The baseline takes the longest interval that meets _COST, and we aim at what that costs."""
    design, interval = lqglink.solve(lqglink.load_problem("pendulum"), _COST), 1
    dt, min_cost = design.model.dt or 0.0, design.min_cost
    while min_cost + _float32_excess(design, interval + 1) <= _COST:
        interval += 1
    rates = {
        name: {"serial": size / interval / dt, "udp": (size + _UDP_AND_IP) / interval / dt}
        for name, size in _MAVLINK.items()
    }
    equal, rates[OURS] = min_cost + _float32_excess(design, interval), {}
    found = EqualCost(equal, interval, rates, {}, {})
    with tempfile.TemporaryDirectory() as folder:
        command_json(f"keygen {folder}/keys")
        command_json(f"design pendulum --cost {equal} --interval events -o {folder}/equal.json")
        for link in ("serial", "udp", "tcp"):
            options = f"--link {link} --keys {folder}/keys"
            result = command_json(f"run {folder}/equal.json --steps {10 * _MINUTE} {options}")
            # Keep-alives go by the clock, which lockstep outruns, so a minute's are added.
            options += f" --interval events --realtime --steps {_MINUTE}"
            live = command_json(f"run pendulum --cost {_COST} {options}")
            keepalives = _keepalive_rate(live) - _keepalive_rate(result)
            rates[OURS][link] = result["wire_bytes_per_second"] + keepalives
            found.costs[link] = min_cost + result["excess_cost"]
            found.live_rates[link] = live["wire_bytes_per_second"]
    return found


def wires() -> Findings:
    equal = equal_cost()
    for name in _MAVLINK:
        measured = "{serial:,.0f} bytes/s on serial, {udp:,.0f} over UDP".format(
            **equal.rates[name]
        )
        yield Finding(f"{name}, interval {equal.interval}, cost {equal.cost:.2f}", measured)
    for link, rate in equal.rates[OURS].items():
        what = f"events with keys, {link}, cost {equal.costs[link]:.2f}"
        yield Finding(what, f"{rate:,.1f} bytes/s")
        most, rate = {"serial": 65, "udp": 300}.get(link, math.inf), equal.live_rates[link]
        target = f"≤ {most}" * (most < math.inf)
        yield Finding(
            f"  a real minute at γ = {_COST}", f"{rate:,.1f} bytes/s", target, rate <= most
        )


def _keepalive_rate(result: dict[str, Any]) -> float:
    return (
        result["traffic"].get("keepalive", {"bytes": 0})["bytes"] / result["steps"] / result["dt"]
    )


@cache
def line_costs(baud: int) -> dict[str, float]:
    """By scheme."""
    design = lqglink.solve(lqglink.load_problem("pendulum"), baud=baud)
    excess = {OURS: lqglink.simulate(design).excess_cost or math.inf}
    for name, size in _MAVLINK.items():
        samples = math.ceil(line_seconds(size, baud) / (design.model.dt or 0.0))
        excess[name] = _float32_excess(design, samples, samples)
    return {name: design.min_cost + value for name, value in excess.items()}


def bauds() -> Findings:
    for baud in BAUDS:
        costs, most = line_costs(baud), {9600: 25.5, 2400: 40.5}.get(baud, math.inf)
        measured = ", ".join(f"{name} {cost:,.1f}" for name, cost in costs.items())
        target = f"≤ {most}" * (most < math.inf)
        yield Finding(f"cost at {baud} baud", measured, target, costs[OURS] <= most)


def minutes() -> Findings:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        command_json(f"keygen {folder}/keys")
        command_json(f"design pendulum --baud 2400 -o {folder}/line.json")
        options = f"--realtime --steps {_MINUTE}"
        line = command_json(f"run {folder}/line.json --keys {folder}/keys {options}", True)
        yield _standing("a minute at 2400 baud, with keys", line)
        for ppm in (500, -500):
            yield _on_the_rig(folder, ppm)
        for percent in (5, 20) if os.geteuid() == 0 else ():
            design, out = folder / f"{percent}.json", folder / str(percent)
            command_json(f"design pendulum --cost 24 --loss {percent / 100} -o {design}")
            command = [
                str(_ROOT / "deploy" / "two-hosts.sh"),
                str(design),
                str(out),
                *options.split(),
            ]
            settings = os.environ | {"LINK": "udp", "LOSS_PERCENT": str(percent)}
            subprocess.run(command, env=settings, stdout=subprocess.DEVNULL)
            result = command_json(f"report {out}/field {out}/remote")
            yield _standing(f"a minute over UDP, nftables dropping {percent}%", result)


def _standing(what: str, result: dict[str, Any]) -> Finding:
    if result["excess_cost"] is None:
        return Finding(what, result["verdict"], f"≤ {_MOST_EXCESS}", False)
    share = result["excess_cost"] / (result["target_cost"] - result["min_cost"])
    measured = (
        f"{share:.2f} of its excess, {result['lost_packets']} of {result['packets']} lost, "
        f"{result['missed_deadlines']} late"
    )
    return Finding(
        what, measured, f"≤ {_MOST_EXCESS}", not result["error"] and share <= _MOST_EXCESS
    )


def _on_the_rig(folder: Path, ppm: int) -> Finding:
    def start(*command: object) -> subprocess.Popen[str]:
        pipe = subprocess.PIPE
        return subprocess.Popen(
            list(map(str, command)), cwd=folder, stdin=pipe, stdout=pipe, text=True
        )

    def node(role: str, link: str, port: str) -> list[str]:
        options = f"--keys keys --out {ppm} --driver serial --driver-option port={port}"
        return [role, "line.json", *f"{link} {options} --steps {_MINUTE}".split()]

    with start(sys.executable, "-I", paced_line.__file__, line_seconds(1, 2400)) as line:
        near, far = (f"serial://{path}" for path in next(line.stdout or iter([""])).split())
        rig = start(
            sys.executable, _ROOT / "examples/stand_in_rig.py", "line.json", "probe", "motor"
        )
        skewed = sys.executable, Path(__file__).with_name("skewed.py"), ppm
        sensor = start(*skewed, *node("sensor", f"--controller {near}", "probe"))
        controller = start(*LQGLINK, *node("controller", f"--bind {far}", "motor"))
        for process in (sensor, controller, rig):
            process.communicate()
    result, design = (
        command_json(f"report {folder}/{ppm}"),
        lqglink.load_design(folder / "line.json"),
    )
    # This rig does follow the model and reads its true state, so its excess cost can be had.
    columns = lqglink.read_columns(folder / str(ppm))
    states = np.column_stack([columns[f"x{index}"] for index in range(design.model.states)])
    excess = float(np.nanmean(design.G[0, 0] * (columns["u0"] - states @ design.K[0]) ** 2))
    what = f"two processes, clock {ppm:+} ppm, seen as {result['clock_drift_ppm']:+.0f}"
    return _standing(what, result | {"excess_cost": excess})
