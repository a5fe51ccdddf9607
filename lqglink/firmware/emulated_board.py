"""Building a program for the Cortex-M4F board in `qemu`, and the command that starts it."""

import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from lqglink.firmware.data import data_of
from lqglink.firmware.folder import firmware_files, write_folder
from lqglink_common.design import Design
from lqglink_common.errors import InputError
from lqglink_common.reference_tracking import Schedule

COMPILER, EMULATOR = "arm-none-eabi-gcc", "qemu-system-arm"
BOARD = Path(__file__).parent / "qemu"

_FLAGS = (
    "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -std=c99 -Os -ffunction-sections "
    "-fdata-sections -nostartfiles --specs=nano.specs -Wl,--gc-sections"
)
_MACHINE = "-M mps2-an386 -display none -monitor none -nic none -no-reboot"
_PACKAGES = "gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm"


def check_tools() -> None:
    if missing := [tool for tool in (COMPILER, EMULATOR) if not shutil.which(tool)]:
        raise InputError(f"--qemu needs {' and '.join(missing)}; on Debian, install {_PACKAGES}")


@contextmanager
def sensor_image(
    design: Design, seed: int, secret: bytes | None, schedule: Schedule = ()
) -> Iterator[Path]:
    """In a folder that only its owner can read, since it may hold the secret."""
    with TemporaryDirectory(prefix="lqglink-") as name:
        folder = Path(name)
        write_folder(folder, firmware_files(design, data_of(design, True, schedule), secret=secret))
        yield build_image(folder, BOARD / "sensor.c", [f"-DBOARD_SEED={seed}u"])


def build_image(folder: Path, program: Path, flags: Sequence[str] = ()) -> Path:
    """From a firmware folder, and a program that has `main`."""
    image, sources = folder / f"{program.stem}.elf", sorted((folder / "src").glob("*.c"))
    places = [f"-I{folder / 'src'}", f"-I{BOARD}", f"-T{BOARD / 'board.ld'}", f"-o{image}"]
    command = [
        COMPILER,
        *_FLAGS.split(),
        *flags,
        *places,
        *map(str, [program, BOARD / "board.c", *sources]),
    ]
    built = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if built.returncode:
        lines = [line for line in built.stderr.splitlines() if "error" in line or "region" in line]
        raise InputError(f"{COMPILER} cannot build the image: {(lines or [built.stderr])[0]:.300}")
    return image


def emulator_command(image: Path) -> list[str]:
    return [EMULATOR, *_MACHINE.split(), "-kernel", str(image)]
