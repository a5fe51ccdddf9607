"""The command `firmware`."""

from pathlib import Path
from typing import Annotated

from lqglink.cli import terminal
from lqglink.cli.nodes import DesignFile
from lqglink.cli.options import Json, SetPoint, option, parse_set_point
from lqglink.firmware.data import data_of, float_advice
from lqglink.firmware.device_units import safe_input_advice
from lqglink.firmware.folder import DEFAULT_PREFIX, SECRET_ENDING, firmware_files, write_folder
from lqglink.results.summary import table_words
from lqglink.synthesis.candidates import table_figures
from lqglink_common.design_file import load_design
from lqglink_common.transport.keys import Security

_MEMORY = (
    "{flash_bytes:,} bytes of flash and {ram_bytes:,} of RAM, or {link_ram_bytes:,} with its link"
)
_ENDS = ("sensor", "controller")
_LARGE_TABLES = 16_384  # bytes: half of an Uno's flash


def firmware(
    design: DesignFile,
    output: Annotated[Path, option(None, "The folder to write.", "--output", "-o", metavar="DIR")],
    is_float: Annotated[bool, option(None, "Compute in float, and not double.", "--float")] = False,
    prefix: Annotated[
        str, option(None, "What stands for lqglink in every C name.", metavar="NAME")
    ] = DEFAULT_PREFIX,
    keys: Annotated[
        Path | None,
        option(None, "Write the link's secret too, from the keys in this folder.", metavar="DIR"),
    ] = None,
    set_point: SetPoint = None,
    as_json: Json = False,
) -> None:
    """Write the sensor and the controller as C for a microcontroller."""
    stored = load_design(design)
    data = data_of(stored, is_float, parse_set_point(stored, set_point))
    notices = safe_input_advice(stored.model) + (float_advice(stored) if is_float else [])
    holds_sensor = keys is None or not (keys / "controller.secret").exists()
    secret = Security(keys).link_secret("sensor" if holds_sensor else "controller")
    files = firmware_files(stored, data, prefix, secret)
    notices += write_folder(output, files)
    tables = table_figures(stored)
    if tables[0] > _LARGE_TABLES and not stored.coder.table_bytes:
        notices.append("For a small board, design again with --table-bytes.")
    if not data.sizes["SAMPLE_MICROS"]:
        notices.append("The serial link needs a sample time (--dt) from 50 µs to 1000 s.")
    secret_file = next((str(output / n) for n in files if n.endswith(SECRET_ENDING)), None)
    memory = {
        end: {
            "flash_bytes": data.flash_bytes(end),
            "ram_bytes": data.ram_bytes(end),
            "link_ram_bytes": data.ram_bytes(end, with_link=True),
        }
        for end in _ENDS
    }
    if as_json:
        figures = {"table_bytes": tables[0], "table_cost_bits": tables[1], "notices": notices}
        terminal.print_json({"folder": str(output), "secret_file": secret_file} | memory | figures)
        return
    lines = [(f"{end.capitalize()}'s data", _MEMORY.format(**memory[end])) for end in _ENDS]
    lines += [
        ("Tables", table_words(*tables)),
        ("Numbers", "float" if is_float else "double"),
        ("Secret", f"{secret_file}; keep it, and any image, private" if secret else "none"),
        ("Folder", f"{output}; its README.md says how to build it"),
    ]
    terminal.print_lines(f"Firmware for {stored.model.name}", lines)
    terminal.print_notices(notices)
