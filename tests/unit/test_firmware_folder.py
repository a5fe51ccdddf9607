"""`lqglink firmware`: what it writes, what it refuses, and that the folder builds as it is."""

import json
import re
import stat
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lqglink
from boards import STRICT, gcc, tool, write
from commands import invoke, invoke_json
from lqglink.firmware.data import data_of, float_advice
from lqglink.firmware.folder import MANIFEST, check_prefix
from lqglink_common.coders.base import CoderSettings
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.keys import Security, generate_keys
from support import SAMPLES, refusal, require_tool

HOSTILE = 'a */ int x = ; /* b ??/\n#error c\\\n\u202e \0 "d" <b>[e](f)</b> lqglink_g {{ h }} γ *\\'


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.slow
def test_cmake_builds_the_folder_and_its_self_test_can_fail(design_file):
    assert "bytes of flash" in invoke(f"firmware {design_file(cost=23)} -o folder").stdout
    assert not list(Path("folder").rglob("*secret*"))
    (commands,) = re.findall(r"```sh\n(cmake.*)", Path("folder/README.md").read_text())
    require_tool("cmake")
    assert "100% tests passed" in tool("sh", "-c", commands, cwd="folder")

    numbers = Path("folder/src/lqglink_design.c")
    numbers.write_text(numbers.read_text().replace("{0.93", "{0.94"))
    tool("cmake", "--build", "folder/build")
    with pytest.raises(AssertionError, match="failed in the controller"):
        tool("folder/build/lqglink_self_test")


@pytest.mark.slow
def test_two_designs_link_into_one_image_in_a_project_that_has_only_cpp(design):
    write(design, "cart", is_float=True, prefix="cart")
    write(lqglink.load_design(SAMPLES / "design-v2-events.json"), "arm", prefix="Arm_2")
    assert not re.search(
        r"lqglink[_.]", "".join(map(Path.read_text, Path("cart").glob("*/*.[ch]"))), re.I
    )
    Path("main.cpp").write_text(
        '#include "cart_link.h"\n#include "Arm_2_link.h"\n'
        'static_assert(sizeof(cart_real) == 4 && sizeof(Arm_2_real) == 8 && ARM_2_HEARTBEAT, "");\n'
        "int main() { return cart_self_test() || Arm_2_self_test(); }\n"
    )
    Path("CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.13)\nproject(both CXX)\nadd_subdirectory(cart)\n"
        "add_subdirectory(arm)\nadd_executable(both main.cpp)\n"
        "target_link_libraries(both -Wl,--whole-archive cart Arm_2 -Wl,--no-whole-archive)\n"
    )
    tool("cmake", "-B", "build")
    tool("cmake", "--build", "build")
    tool("build/both")
    symbols = [
        line.split()[-2:] for line in tool("nm", "build/cart/libcart.a").splitlines() if " " in line
    ]
    outside = {name for kind, name in symbols if kind == "U" and not name.startswith("cart_")}
    assert {name for name in outside if name[0] != "_"} <= {"memcmp", "memcpy", "memmove", "memset"}
    assert not [name for kind, name in symbols if kind in "bBCdD"]  # no global state


def test_a_flag_that_drops_the_checks_for_nan_is_refused(design):
    write(design, "folder")
    for flag in ("-ffast-math", "-Ofast", "-ffinite-math-only"):
        with pytest.raises(AssertionError, match=f"Leave out.*{flag}"):
            tool("gcc", flag, "-E", "folder/src/lqglink_sensor.c", "-o", "out")


@pytest.mark.slow
def test_an_avr_keeps_the_tables_in_flash_or_says_why_not(design):
    write(design, "folder", is_float=True)
    strict = ["avr-gcc", "-mmcu=atmega328p", "-std=c99", "-c", "folder/src/lqglink_design.c"]
    require_tool("avr-gcc")
    with pytest.raises(AssertionError, match="Use -std=gnu99"):
        tool(*strict)
    tool(*strict, "-DLQGLINK_ROM=const")
    assert ".rodata" in tool("avr-size", "-A", "lqglink_design.o")

    settings = ["SYSTEM_NAME=Generic", "C_COMPILER=avr-gcc", "C_FLAGS=-mmcu=atmega328p -std=c99"]
    tool("cmake", "-B", "build", *(f"-DCMAKE_{each}" for each in settings), "folder")
    tool("make", "-C", "build", "src/lqglink_design.obj")
    sections = tool("avr-size", "-A", *Path("build").rglob("lqglink_design.c.obj"))
    assert ".progmem" in sections
    assert ".rodata" not in sections


def test_names_stay_comments(design):
    names = {"name": HOSTILE, "description": HOSTILE + "\udc80", "input_names": (HOSTILE,)}
    write(replace(design, model=replace(design.model, **names)), "folder", prefix="cart")
    gcc("folder", "folder/extras/run_self_test.c", "-o", "test")
    assert "passed" in tool("./test")
    assert "lqglink_g {{ h }} γ" in Path("folder/src/cart_design.h").read_text()
    code = tool("gcc", *STRICT, "-E", "-P", "folder/src/cart_design.h")
    assert "int x" not in code
    title = Path("folder/README.md").read_text().splitlines()[0]
    assert "γ" in title
    assert not re.search(r"(?<!\\)[<\[*]", title)


def test_the_secret_is_written_only_on_request_and_for_its_owner_alone(design_file):
    generate_keys(Path("keys"), ROLES)
    secret = Security(Path("keys")).link_secret("sensor")
    Path("keys/sensor.secret").unlink()  # The controller's machine has all that it takes.
    path = Path(
        invoke_json(f"firmware {design_file(cost=23)} -o folder --keys keys")["secret_file"]
    )
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert bytes.fromhex("".join(re.findall("0x(..)", path.read_text()))) == secret
    start = ", ".join(f"0x{byte:02X}" for byte in secret[:6]).encode()
    assert [each for each, text in contents("folder").items() if start in text] == [path]
    tool("git", "init", "folder")
    assert "secret" not in tool("git", "status", "--short", "-uall", cwd="folder")

    assert (
        "Removed the earlier secret" in invoke(f"firmware {design_file(cost=23)} -o folder").stdout
    )
    assert not path.exists()


@pytest.mark.slow
def test_it_overwrites_nothing_that_it_did_not_write(design, pendulum):
    other = lqglink.solve(pendulum, cost=30)
    Path("folder").mkdir()
    Path("folder/README.md").write_text("mine")
    assert "README.md was not written by lqglink" in refusal(write, design, "folder")
    assert list(contents("folder").values()) == [b"mine"]

    Path("folder/README.md").rename("folder/NOTES.md")
    write(design, "folder")
    sketch = Path("folder/examples/Sensor/Sensor.ino")
    sketch.write_text("my readings")
    write(other, "folder")
    write(other, "fresh")
    assert sketch.read_text() == "my readings"
    assert sorted(contents("folder/src").values()) == sorted(contents("fresh/src").values())

    before = contents("folder")
    assert "Sensor.ino has been changed" in refusal(write, other, "folder", prefix="cart")
    assert contents("folder") == before

    sketch.unlink()
    manifest = json.loads(Path("folder", MANIFEST).read_text())
    manifest["files"]["../fresh/README.md"] = manifest["files"]["README.md"]
    Path("folder", MANIFEST).write_text(json.dumps(manifest))
    write(other, "folder", prefix="cart")
    assert not list(Path("folder").rglob("lqglink*"))
    assert Path("folder/NOTES.md").exists()
    assert Path("fresh/README.md").exists()

    Path("linked").mkdir()
    Path("linked/CMakeLists.txt").symlink_to("../elsewhere")
    assert "was not written by lqglink" in refusal(write, design, "linked")
    assert "is a file" in refusal(write, design, "folder/NOTES.md")


def test_refusals(design):
    lqglink.save_design(replace(design, coder=CoderSettings("markov")), "markov.json")
    assert "this design has markov" in invoke("firmware markov.json -o folder", status=2).stderr
    assert not Path("folder").exists()
    for prefix in ("", "1a", "a-b", "../a", "a\n", "γ", "a" * 33):
        assert "a prefix is" in refusal(check_prefix, prefix)
    for prefix in ("String", "hear", "top_secret"):
        assert "is taken" in refusal(check_prefix, prefix)
    assert (
        "too long" in invoke(f"firmware {SAMPLES}/design-v1.json -o {'x' * 300}", status=2).stderr
    )
    assert "leave out --float" in refusal(data_of, replace(design, K=1e60 * design.K), True)
    slow = lqglink.Problem(A=np.eye(1), B=[[1e-9]], W=1, Q=1, R=1)
    assert "not stable" in refusal(float_advice, lqglink.solve(slow))
