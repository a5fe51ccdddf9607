"""The pendulum's sensor in float, with keys, on emulated processors; and what small tables cost."""

import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import lqglink
from lqglink.firmware.data import data_of
from lqglink.firmware.emulated_board import (
    COMPILER,
    EMULATOR,
    build_image,
    emulator_command,
    sensor_image,
)
from lqglink.firmware.folder import firmware_files, write_folder
from lqglink.problems.schedules import schedule_of
from lqglink.synthesis.candidates import predicted_bits, table_figures
from lqglink_common.coders.base import CoderSettings
from lqglink_common.design import Model
from measuring import Finding, Findings

_PROGRAM = Path(__file__).parent / "sensor_cost.c"
_REJOINING = Path(__file__).parent / "rejoining_cost.c"


def firmware() -> Findings:
    tools = COMPILER, EMULATOR, "avr-gcc", "simavr"
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        yield Finding("Firmware", f"not measured: it needs {', '.join(missing)}")
        return
    design = lqglink.solve(lqglink.load_problem("pendulum"), cost=23)
    with sensor_image(design, 0, bytes(32)) as image:
        sizes = subprocess.check_output(["arm-none-eabi-size", image], text=True).split()[6:9]
        code, data, zeroed = map(int, sizes)
        folder = image.parent
        (folder / "src" / "plant.h").write_text(_plant_header(design.model))
        counted = ["-icount", "shift=0", "-serial", "stdio"]
        arm = _figures(emulator_command(build_image(folder, _PROGRAM)) + counted)
        avr = _avr_figures(folder, _PROGRAM)
    flash, ram = code + data, data + zeroed + arm[4]
    yield Finding("Cortex-M4: flash, the whole image", f"{flash:,} bytes", "8,000", flash <= 8000)
    stack = f"{ram:,} bytes, of which {arm[4]} are stack"
    yield Finding("Cortex-M4: RAM", stack, "1,000", ram <= 1000)
    for what, at, most in (
        ("a sample that sends", 2, 10_000),
        ("the same without the link", 0, 2000),
    ):
        text = f"{arm[at]:,} instructions, and {arm[at + 1]:,} at the worst"
        yield Finding(f"Cortex-M4: {what}", text, f"{most:,}", arm[at + 1] <= most)
        text = f"{avr[at]:,} cycles, and {avr[at + 1]:,} at the worst"
        yield Finding(f"AVR: {what}", text)
    yield Finding("AVR: stack", f"{avr[4]} bytes")


def rejoining() -> Findings:
    """How long each end takes to reach the present sample of a running loop with a set-point."""
    if not (shutil.which("avr-gcc") and shutil.which("simavr")):
        yield Finding("Rejoining", "not measured: it needs avr-gcc and simavr")
        return
    for name, problem, set_point in (
        ("pendulum", lqglink.load_problem("pendulum", track=0), 1),
        ("motor", lqglink.load_problem("motor"), 10),
    ):
        design = lqglink.solve(problem, excess=10)
        data = data_of(design, True, schedule_of(design, set_point))
        with TemporaryDirectory() as folder:
            write_folder(Path(folder), firmware_files(design, data))
            figures = _avr_figures(Path(folder), _REJOINING)
        for end, cycles in zip(("sensor", "controller"), figures, strict=True):
            text = f"{cycles:,} cycles at the worst, or {cycles / 16_000:.0f} ms at 16 MHz"
            yield Finding(f"AVR: the {name}'s {end} rejoins", text)


def small_tables() -> Findings:
    eye = np.eye(4)
    integrators = lqglink.Problem(A=eye, B=eye, W=np.diag([1, 3, 9, 27]), Q=eye, R=eye)
    for name, design, bounds in (
        ("Pendulum", lqglink.solve(lqglink.load_problem("pendulum"), cost=23), (None, 100, 30)),
        ("Four integrators", lqglink.solve(integrators, excess=2), (None, 16_000, 1000, 200)),
    ):
        for bound in bounds:
            bounded = replace(design, coder=CoderSettings(table_bytes=bound))
            text = f"{table_figures(bounded)[0]:,} bytes, {predicted_bits(bounded):.3f} bits"
            yield Finding(f"{name}, rank {design.rank}, --table-bytes {bound}", text)


def _plant_header(model: Model) -> str:
    arrays = {"A": model.A.ravel(), "B": model.B.ravel(), "noise": np.sqrt(np.diag(model.W))}
    return "".join(
        f"static const float {name}[] = {{{', '.join(map(str, values))}}};\n"
        for name, values in arrays.items()
    )


def _avr_figures(folder: Path, program: Path) -> list[int]:
    """With Arduino's flags, for a chip that has the Uno's core and room for both ends."""
    flags = "-mmcu=atmega644p -std=gnu11 -Os -flto -ffunction-sections -fdata-sections"
    image, sources = str(folder / "avr.elf"), map(str, [program, *folder.glob("src/*.c")])
    command = ["avr-gcc", *flags.split(), "-Wl,--gc-sections", f"-I{folder}/src", *sources]
    subprocess.run([*command, "-o", image], check=True)
    return _figures(["simavr", "-m", "atmega644p", "-f", "16000000", image])


def _figures(command: list[str]) -> list[int]:
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, **pipes) as emulator:  # type: ignore[call-overload]
        found = next(filter(None, (re.search(r"\[([\d ]+)\]", line) for line in emulator.stdout)))
        emulator.kill()
    *figures, was_closed = map(int, found[1].split())
    if not was_closed:
        raise RuntimeError("the loop on the board was not closed")
    return figures
