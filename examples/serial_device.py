"""The device's end of the serial framing, with the `spring` example behind a pseudo-terminal.

Usage: python serial_device.py LINK, and give the plant --driver serial --driver-option port=LINK
"""

import os
import random
import struct
import sys
import tty
from binascii import crc_hqx
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

DT = 0.01
SYNC = b"\xa5\x5a"


def read_frame(port: BinaryIO) -> tuple[bytes, int, tuple[float, ...]]:
    while True:
        window = b""
        while window != SYNC:
            window = window[-1:] + port.read(1)
        head = port.read(4)
        kind, sequence, count = struct.unpack("<cBH", head)
        if count <= 256:
            body = port.read(4 * count)
            if port.read(2) == struct.pack("<H", crc_hqx(head + body, 0xFFFF)):
                return kind, sequence, struct.unpack(f"<{count}f", body)


def measurement_frame(sequence: int, values: Sequence[float]) -> bytes:
    body = struct.pack(f"<cBH{len(values)}f", b"M", sequence, len(values), *values)
    return SYNC + body + struct.pack("<H", crc_hqx(body, 0xFFFF))


def new_port(link: Path) -> int:
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    link.symlink_to(os.ttyname(theirs))
    return ours


def main(link: Path) -> None:
    ours = new_port(link)
    position = velocity = force = 0.0
    try:
        with os.fdopen(ours, "rb") as port:
            while True:
                kind, sequence, values = read_frame(port)
                if kind == b"R":
                    os.write(ours, measurement_frame(sequence, (position, velocity)))
                elif kind == b"U":
                    (force,) = values
                    velocity += DT * (force - 4 * position - 0.4 * velocity) + random.gauss(0, 0.01)
                    position += DT * velocity
                elif kind == b"S":
                    print(f"Stopped with the input {force:g}")
                    return
    finally:
        link.unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
