"""Firmware on emulated processors: a Cortex-M4 in QEMU, and an Arduino Uno in simavr."""

import json
import os
import re
from pathlib import Path

import psutil
import pytest

import lqglink
from boards import DESIGNS, PROGRAMS, STRICT, tool, write
from lqglink.firmware.emulated_board import COMPILER, EMULATOR
from lqglink.results.recorded_run import RecordedRun
from manual import blocks_of
from support import (
    LQGLINK,
    ROOT,
    SAMPLES,
    cli,
    cli_json,
    last_recorded_sample,
    require_tool,
    wait_until,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def _cortex():
    require_tool(COMPILER)
    require_tool(EMULATOR)


@pytest.mark.usefixtures("_cortex")
def test_the_manuals_command_balances_the_pendulum_on_a_cortex_m4():
    (block,) = [each for each in blocks_of(ROOT / "docs" / "firmware.md") if each.tag == "qemu"]
    keygen, run = block.text.replace("lqglink ", "").splitlines()
    cli(keygen)
    result = json.loads(cli(f"{run} --json", patience=400).stdout)
    assert result["verdict"] == "The loop was under control."
    assert (result["link"], result["authenticated"]) == ("serial", True)
    assert (result["packets"], result["lost_packets"]) == (10_000, 0)
    assert result["excess_cost"] == pytest.approx(23 - result["min_cost"], rel=0.1)
    assert result["bits_per_sample"] == pytest.approx(2.24, rel=0.03)
    assert result["traffic"]["check"]["bytes"] == 40_000
    assert RecordedRun([result["records"]]).tally().used.bits == result["total_bits"]


@pytest.mark.usefixtures("_cortex")
def test_the_board_keeps_to_events_delay_and_loss():
    path = SAMPLES / "design-v2-events.json"
    result = cli_json(f"run {path} --qemu --steps 500")
    expected = lqglink.simulate(lqglink.load_design(path), steps=500)
    assert (result["packets"], result["total_bits"]) == (expected.packets, expected.total_bits)
    assert result["cost"] == pytest.approx(expected.cost, rel=1e-3)


@pytest.mark.usefixtures("_cortex")
def test_the_board_follows_a_set_point_under_a_load():
    options = "--set-point 10 --plant-load 3 --steps 600 --out out"
    cli_json(f"run {SAMPLES / 'design-v2-rig.json'} --qemu {options}")
    assert lqglink.read_columns("out")["x0"][300:].mean() == pytest.approx(10, abs=0.02)


@pytest.mark.usefixtures("_cortex")
def test_a_board_that_dies_fails_the_run(spawn, design_file):
    run = spawn([*LQGLINK, "run", design_file(cost=23), "--qemu", "--out", "out"])
    wait_until(lambda: last_recorded_sample("out", "sensor") > 0, "the loop")
    family = psutil.Process(run.popen.pid).children(recursive=True)
    next(each for each in family if each.name().startswith("qemu")).kill()
    run.finish(1)
    assert "The loop was under control" not in run.stdout
    assert not psutil.wait_procs(family, 10)[1]


def test_qemu_names_what_it_lacks(spawn, design_file):
    command = [*LQGLINK, "run", design_file(cost=23), "--qemu"]
    run = spawn(command, env=os.environ | {"PATH": ""})
    run.finish(2)
    assert "install gcc-arm-none-eabi" in run.stderr
    assert "leave out --realtime" in cli([*command[3:], "--realtime"], status=2).stderr


@pytest.mark.parametrize(
    ("name", "is_float"),
    [
        ("rank 1", True),
        ("noisy outputs, interval, delay", False),
        ("rank 4, repeats, interval", True),
        ("set-points, a load, limits", False),
        ("a gate, a mode left out", True),
    ],
)
def test_the_printed_memory_is_what_the_compiler_takes(name, is_float):
    data = write(DESIGNS[name](), "folder", is_float)
    Path("ends.c").write_text(
        '#include "lqglink_link.h"\nlqglink_sensor sensor; lqglink_controller controller;\n'
        "lqglink_sensor_link sensor_link; lqglink_controller_link controller_link;\n"
    )
    sources = ["ends.c", *Path("folder/src").glob("*.c")]
    tool(COMPILER, "-mcpu=cortex-m4", *STRICT, "-Ifolder/src", "-c", *sources)
    rows = map(str.split, tool("arm-none-eabi-nm", "-S", "ends.o", "lqglink_design.o").splitlines())
    sizes = {row[3].removeprefix("lqglink_"): int(row[1], 16) for row in rows if len(row) == 4}
    shared = "lqglink_filter.o", "lqglink_steering.o", "lqglink_catch_up.o"
    for end, table in (("sensor", "branch_to"), ("controller", "node_at")):
        needed = tool("arm-none-eabi-nm", "-u", f"lqglink_{end}.o", *shared)
        names = {*re.findall(r"U lqglink_(\w+)", needed), table, "members", "groups"}
        assert data.flash_bytes(end) == sum(sizes.get(name, 0) for name in names)
        assert data.ram_bytes(end) == sizes[end]
        assert data.ram_bytes(end, with_link=True) == sizes[f"{end}_link"]


def build_sketch(sketch, board="uno"):
    Path("build").mkdir(exist_ok=True)
    places = ["-hardware", "/usr/share/arduino/hardware", "-hardware", "/usr/share/arduino-builder"]
    places += [
        "-tools",
        "/usr/bin",
        "-libraries",
        "libraries",
        "-build-path",
        Path("build").absolute(),
    ]
    extra = "compiler.cpp.extra_flags=-DDECIMAL_DIG=9"
    path = f"libraries/lqglink/examples/{sketch}/{sketch}.ino"
    tool("arduino-builder", "-fqbn", f"arduino:avr:{board}", *places, "-prefs", extra, path)
    return f"build/{sketch}.ino.elf"


def self_test_in_simavr(spawn, image, chip="atmega328p"):
    require_tool("simavr")
    board = spawn(["simavr", "-m", chip, "-f", "16000000", image])
    return wait_until(lambda: re.search(r"The self-test.*\.", board.stderr), "the self-test")[0]


def test_the_sketches_build_for_an_uno_and_the_self_test_passes(spawn, design):
    write(design, "libraries/lqglink", is_float=True, secret=bytes(32))
    for sketch in ("Sensor", "Controller"):
        flash, data, variables = map(int, tool("avr-size", build_sketch(sketch)).split()[6:9])
        assert flash + data < 32_256
        assert data + variables < 1_100  # The stack needs the rest.
    assert "passed" in self_test_in_simavr(spawn, build_sketch("SelfTest"))


@pytest.mark.parametrize("sketch", ["Sensor", "Controller"])
def test_a_sketch_with_keys_fits_a_leonardo(design, sketch):
    write(design, "libraries/lqglink", is_float=True, secret=bytes(32))
    flash, data = map(int, tool("avr-size", build_sketch(sketch, "leonardo")).split()[6:8])
    assert flash + data <= 28_672  # Its bootloader has the other 4 kB.


@pytest.mark.parametrize(
    "name", ["rank 6, raw low bits, small tables", "rank 4, repeats, interval", "long header"]
)
def test_a_16_bit_int_reads_the_same_codewords(spawn, name):
    write(DESIGNS[name](), "folder", is_float=True)
    sources = [PROGRAMS / "avr_self_test.c", *Path("folder/src").glob("*.c")]
    flags = ["-mmcu=atmega1284p", *STRICT[1:5], "-std=gnu99", "-Os", "-Ifolder/src"]
    tool("avr-gcc", *flags, *sources, "-o", "test.elf")
    assert "passed" in self_test_in_simavr(spawn, "test.elf", "atmega1284p")
