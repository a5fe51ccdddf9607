"""The code blocks of the README and the docs. A word after a block's language is its tag."""

import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


class Block(NamedTuple):
    language: str
    tag: str
    text: str


def blocks_of(page):
    pattern = r"^```(\w+) ?(.*?)\n(.*?)^```$"
    return [Block(*found) for found in re.findall(pattern, page.read_text(), re.M | re.S)]


def shell_environment(*folders):
    """One where `lqglink` and `python` are those under test."""
    path = [*folders, Path(sys.executable).parent, os.environ["PATH"]]
    return os.environ | {"PATH": os.pathsep.join(map(str, path))}
