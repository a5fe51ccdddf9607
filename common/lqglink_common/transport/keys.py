"""CURVE keys: a folder holds ROLE.public for each peer, and ROLE.secret for the node itself."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.utils import z85

from lqglink_common.errors import InputError, unknown_name
from lqglink_common.protocol.frames import link_secret
from lqglink_common.protocol.messages import ROLES
from lqglink_common.transport.addresses import HostAddress


@dataclass(frozen=True)
class Security:
    """It holds a path and never a key, so printing or recording it gives nothing away."""

    keys: Path | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        if self.keys is not None and self.insecure:
            raise InputError("give --keys or --insecure, not both")

    @property
    def encrypted(self) -> bool:
        return self.keys is not None

    def permit(self, address: HostAddress) -> None:
        if not (address.is_loopback or self.encrypted or self.insecure):
            raise InputError(
                f"{address} is not loopback, so anyone on the network could drive the plant; "
                "pass --keys with keys from `lqglink keygen`, or --insecure"
            )

    def public_key(self, role: str) -> bytes:
        return _read_key(Path(self.keys or "") / f"{role}.public")

    def secret_key(self, role: str) -> bytes:
        path = Path(self.keys or "") / f"{role}.secret"
        key = _read_key(path)
        if os.name == "posix" and path.stat().st_mode & 0o077:
            raise InputError(f"others can read the secret key {path}; run chmod 600 on it")
        return key

    def link_secret(self, role: str) -> bytes | None:
        """What the sensor and the controller share, each from its secret and the other's key."""
        if self.keys is None:
            return None
        from cryptography.hazmat.primitives.asymmetric import x25519

        peer = "controller" if role == "sensor" else "sensor"
        own = x25519.X25519PrivateKey.from_private_bytes(z85.decode(self.secret_key(role)))
        public = {
            role: own.public_key().public_bytes_raw(),
            peer: z85.decode(self.public_key(peer)),
        }
        try:
            shared = own.exchange(x25519.X25519PublicKey.from_public_bytes(public[peer]))
        except ValueError:
            raise _no_key(self.keys / f"{peer}.public") from None
        return link_secret(shared, public["sensor"], public["controller"])


def generate_keys(folder: Path, roles: Iterable[str]) -> list[Path]:
    """Write a pair for each role. A key that exists is never replaced."""
    files = {}
    for role in roles:
        if role not in ROLES:
            raise unknown_name("role", role, ROLES)
        public, secret = zmq.curve_keypair()
        files[folder / f"{role}.public"] = public, 0o644
        files[folder / f"{role}.secret"] = secret, 0o600
    try:
        for path in files:
            if path.exists():
                raise InputError(f"{path} exists already; remove it or choose another folder")
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        for path, (key, mode) in files.items():
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                file.write(key + b"\n")
    except OSError as error:
        raise InputError(f"cannot write keys to {folder}: {error.strerror}") from None
    return list(files)


def _read_key(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            key = file.read(100).strip()
    except OSError as error:
        raise InputError(f"cannot read the key {path}: {error.strerror}") from None
    try:
        if len(key) == 40 and z85.encode(z85.decode(key)) == key:
            return key
    except Exception:  # z85 has no error type of its own.
        pass
    raise _no_key(path)


def _no_key(path: Path) -> InputError:
    return InputError(f"{path} is not a key; make one with `lqglink keygen`")
