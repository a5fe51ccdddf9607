"""Run the named benchmarks, or else all but the slowest. Exits with 1 on a missed target."""

import sys

import bounds
import designs
import firmware
import glitches
import links
import loops
import overview
import rates
import sizes
import tracking
import wires

QUICKER = (
    loops.simulation,
    loops.ends,
    loops.lockstep,
    loops.realtime,
    loops.startup,
    sizes.memory,
    sizes.report,
    sizes.figures,
    sizes.tables,
    designs.designs,
    bounds.bounds,
    rates.rates,
    rates.losses,
    links.links,
    tracking.loads,
    tracking.limits,
    glitches.glitches,
    wires.wires,
    wires.bauds,
    firmware.firmware,
    firmware.rejoining,
    firmware.small_tables,
)
BY_NAME = {
    benchmark.__name__: benchmark
    for benchmark in (*QUICKER, sizes.run_memory, wires.minutes, overview.overview)
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(BY_NAME):
        sys.exit(f"Unknown benchmark {', '.join(unknown)}; choose from {', '.join(BY_NAME)}")
    missed = False
    for benchmark in [BY_NAME[name] for name in names] or QUICKER:
        for what, measured, target, met in benchmark():
            verdict = "MISSED" if not met else "ok" if target else ""
            print(f"{what:48} {measured:52} {target:18} {verdict}".rstrip(), flush=True)
            missed |= not met
    sys.exit(missed)


if __name__ == "__main__":
    main(sys.argv[1:])
