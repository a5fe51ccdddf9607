"""The check that ends each frame on UDP and serial links: a tag with keys, and else a CRC.

A check covers more than the frame carries: who sent it, and its whole number. So a frame needs no
counter of its own, and still cannot be replayed.
"""

import hmac
import struct
import zlib
from binascii import crc_hqx
from dataclasses import dataclass, replace
from hashlib import blake2s

SENSOR, CONTROLLER = 0, 1

_CONTEXT = struct.Struct(">BBQ")  # the sender, the epoch and the number


@dataclass(frozen=True, repr=False)
class Seal:
    size: int  # bytes; a CRC has 2 or 4
    key: bytes | None = None
    nonces: bytes = b""  # Without a key, they still tell one session from another.

    def for_session(self, sensor_nonce: bytes, controller_nonce: bytes) -> "Seal":
        nonces = sensor_nonce + controller_nonce
        if self.key is None:
            return replace(self, nonces=nonces)
        return replace(self, key=blake2s(b"session" + nonces, key=self.key).digest())

    def close(self, body: bytes, sender: int, epoch: int = 0, number: int = 0) -> bytes:
        covered = _CONTEXT.pack(sender, epoch, number) + body
        if self.key is not None:
            return body + blake2s(covered, key=self.key).digest()[: self.size]
        covered = self.nonces + covered
        # Inverted, or a frame would still pass with zeros after it.
        crc = crc_hqx(covered, 0xFFFF) ^ 0xFFFF if self.size == 2 else zlib.crc32(covered)
        return body + crc.to_bytes(self.size)

    def open(self, frame: bytes, sender: int, epoch: int = 0, number: int = 0) -> bytes | None:
        """The body, if the check is right."""
        body = frame[: -self.size]
        is_right = hmac.compare_digest(self.close(body, sender, epoch, number), frame)
        return body if body and is_right else None


def link_secret(shared: bytes, sensor_public: bytes, controller_public: bytes) -> bytes:
    """From the X25519 secret that the two ends' key pairs share."""
    return blake2s(b"lqglink" + sensor_public + controller_public, key=shared).digest()
