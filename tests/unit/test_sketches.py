"""The sketches' nonces, on stand-ins for each Arduino core."""

import os
from pathlib import Path

import pytest

import lqglink
from boards import PROGRAMS, tool, write
from support import SAMPLES

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("firmware")
    write(lqglink.load_design(SAMPLES / "design-v1.json"), folder, is_float=True, secret=bytes(32))
    tool("gcc", "-c", *folder.glob("src/*.c"), cwd=folder)
    return folder


def build(folder, macros, sketch="Controller"):
    flags = ["-Wall", "-Werror", f"-I{PROGRAMS / 'cores'}", f"-I{folder}/src", "-includeArduino.h"]
    flags += [f"-D{macro}" for macro in macros.split()]
    source = folder / "examples" / sketch / f"{sketch}.ino"
    tool("g++", *flags, *folder.glob("*.o"), "-xc++", source, "-o", "board")


def first_frames(starts):
    return [tool("./board", start) for start in range(1, starts + 1)]


@pytest.mark.parametrize(
    ("macros", "sketch"),
    [
        ("__AVR__", "Sensor"),
        ("ARDUINO_ARCH_ESP32", "Controller"),
        ("ARDUINO_ARCH_ESP8266", "Controller"),
        ("ARDUINO_ARCH_RP2040", "Controller"),
    ],
)
def test_each_start_has_a_new_nonce(folder, macros, sketch):
    build(folder, macros, sketch)
    assert len(set(first_frames(5)) - {""}) == 5


@pytest.mark.parametrize("macros", ["ARDUINO_ARCH_SAMD", "ARDUINO_ARCH_RP2040 ARDUINO_ARCH_MBED"])
def test_a_board_without_a_source_is_told_what_to_write(folder, macros):
    with pytest.raises(AssertionError, match=r"no known source of nonces.*write void firstNonce"):
        build(folder, macros)


def test_a_power_cut_between_two_bytes_does_not_bring_an_old_count_back(folder):
    build(folder, "__AVR__")
    Path("eeprom").write_bytes((255).to_bytes(4096, "little"))
    assert tool("./board", 1, env=os.environ | {"CUT_POWER": "1"}) == ""
    assert int.from_bytes(Path("eeprom").read_bytes(), "little") > 255


def test_an_esp8266_that_cannot_store_its_count_stays_silent(folder):
    build(folder, "ARDUINO_ARCH_ESP8266")
    Path("eeprom").mkdir()
    assert first_frames(1) == [""]
