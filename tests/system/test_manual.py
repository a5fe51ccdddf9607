"""The README and the docs say what is so.

Each page's untagged `sh` and `python` blocks run in order in one folder. A block tagged with a
file name is written there first. The tags `field` and `remote` are run in test_two_hosts.py,
`qemu` in test_firmware_targets.py, and `cmake` here if that is installed. `setup` marks what
installs or changes the machine.
"""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import typer.main

import lqglink
from lqglink.cli.main import build_app
from lqglink_common.coders.base import CoderSettings
from lqglink_common.coders.registry import make_coder
from lqglink_common.devices.serial_driver import pack_frame
from lqglink_common.dither import draw_dither
from lqglink_common.packets import Layout, write_header
from manual import PAGES, blocks_of, shell_environment
from support import EXAMPLES, ROOT

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
RUNNERS = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}


def runnable(page):
    tags = ("", "cmake") if shutil.which("cmake") else ("",)
    return [block for block in blocks_of(page) if block.language in RUNNERS and block.tag in tags]


def case_of(page):
    """A device's watchdog runs by the clock, even in lockstep."""
    by_the_clock = r"--realtime|--driver (serial|\w+:)|realtime=True|driver="
    is_timed = any(re.search(by_the_clock, block.text) for block in runnable(page))
    return pytest.param(page, id=page.name, marks=[pytest.mark.realtime] * is_timed)


@pytest.mark.parametrize("page", [case_of(page) for page in PAGES if runnable(page)])
@pytest.mark.slow
def test_the_examples_run(page):
    shutil.copytree(EXAMPLES, "examples")
    for block in blocks_of(page):
        if "." in block.tag:
            Path(block.tag).write_text(block.text)
    for block in runnable(page):
        command = [*RUNNERS[block.language], block.text]
        done = subprocess.run(
            command, env=shell_environment(), capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, block.text + done.stderr
        for name in re.findall(r"^Wrote (\S+\w)$", done.stdout, re.M):
            assert Path(name).stat().st_size > 0


@every_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_manual_and_the_command_line_have_the_same_options():
    commands = typer.main.get_command(build_app()).commands.values()
    options = {
        name
        for command in commands
        for parameter in command.params
        for name in parameter.opts + parameter.secondary_opts
        if name.startswith("--")
    }
    text = re.sub(
        r"```sh (setup|cmake).*?```", "", "".join(p.read_text() for p in PAGES), flags=re.S
    )
    assert set(re.findall(r"(?<![\w-])--[A-Za-z][\w-]*", text)) - {"--help", "--version"} == options


def test_the_manual_lists_every_public_name_and_json_key():
    text = "".join((ROOT / "docs" / name).read_text() for name in ("python.md", "commands.md"))
    for name in [*lqglink.__all__, *lqglink.Result.__dataclass_fields__]:
        assert re.search(rf"`{name}\b", text), name


@pytest.mark.slow
def test_the_protocols_test_vectors():
    (block,) = [b for b in blocks_of(ROOT / "docs" / "protocol.md") if b.tag == "vectors"]
    vectors = json.loads(block.text)
    coders = {}
    for vector in vectors:
        dither = np.zeros(1)
        draw_dither(dither, 1, vector["sample"])
        name = vector["coder"]
        coder = coders.setdefault(name, make_coder(np.ones(1), CoderSettings(name)))
        word = coder.encode([vector["q"]], dither)
        header = bytearray(1)
        write_header(Layout(1, 0, 0, 1), header, vector["sample"])
        packet = (header + bytes(word)).hex()
        assert (dither[0], str(word), packet) == (vector["δ"], vector["bits"], vector["packet"])
    assert len(coders) == 4


def test_the_serial_test_vectors():
    text = (ROOT / "docs" / "hardware.md").read_text()
    for frame in ((b"R", 1), (b"M", 1, [1.0, -2.0]), (b"U", 1, [0.5]), (b"S", 1)):
        assert f"`{pack_frame(*frame).hex(' ')}`" in text
