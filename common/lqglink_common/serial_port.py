"""Opening and reading a serial port, for the measured link and for the serial driver alike."""

import errno
import os
import re
from contextlib import suppress
from typing import Any

import serial

from lqglink_common.errors import InputError, NotYet
from lqglink_common.port_holders import another_program, holders_of_device

# Opening a port resets an Arduino. A Mega 2560 that gets a byte in its first 0.83 s stays in its
# bootloader for as long as bytes keep coming. So nothing is sent for this long.
BOOT_SECONDS = 1.2

_MISSING = errno.ENOENT, errno.ENODEV, errno.ENXIO
_HELD = errno.EAGAIN, errno.EBUSY
# On Windows, pyserial gives the cause only as text. A port that is in use denies access there.
_WINDOWS_CAUSES = {"FileNotFoundError": errno.ENOENT, "PermissionError": errno.EBUSY}


def open_port(path: str, baud: int, timeout: float, write_timeout: float) -> Any:
    """Raises NotYet for a port that is not there, and InputError for one that cannot be used."""
    try:
        port = serial.Serial(
            path, baud, timeout=timeout, write_timeout=write_timeout, exclusive=True
        )
    except (OSError, ValueError) as error:
        number = _error_number(error)
        if number in _MISSING:
            raise NotYet(f"there is no serial port {path}") from None
        cause = os.strerror(number) if number else str(error)
        if number in _HELD:
            cause = f"{another_program(holders_of_device(path))} holds it"
        raise InputError(f"cannot use {path} as a serial port: {cause}") from None
    # An FTDI adapter then holds bytes for 1 ms and not 16. Only Linux's drivers can be asked.
    with suppress(AttributeError, NotImplementedError, ValueError):
        port.set_low_latency_mode(True)
    return port


def read_waiting(port: Any) -> bytes | None:
    """None if another program took the bytes first. Raises OSError for a port that has gone."""
    try:
        return port.read(max(1, port.in_waiting))
    except OSError as error:
        # pyserial words both cases alike. A port that has gone cannot tell what is waiting.
        if "returned no data" in str(error) and port.in_waiting >= 0:
            return None
        raise


def sharing_of(path: str, has_lost_bytes: bool = False) -> str | None:
    """What to tell the user, if another program has this port open too."""
    holders = holders_of_device(path)
    if not (holders or has_lost_bytes):
        return None
    harm = "takes" if has_lost_bytes else "may take"
    return f"{another_program(holders)} has {path} open too, and {harm} some of its bytes; close it"


def _error_number(error: Exception) -> int | None:
    if number := getattr(error, "errno", None):
        return int(number)
    found = re.search(r": (\w+Error)\(", str(error))
    return _WINDOWS_CAUSES.get(found[1]) if found else None
