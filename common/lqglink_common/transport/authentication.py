"""CURVE on a socket: encrypt, and admit only the listed keys."""

import zmq

from lqglink_common.context import NodeContext
from lqglink_common.records.recorder import Recorder
from lqglink_common.transport.zeromq import Frame, Socket

_DOMAIN = "lqglink"


def demand_keys(context: NodeContext, socket: Socket, keys: list[bytes]) -> None:
    from zmq.auth.thread import ThreadAuthenticator

    socket.curve_secretkey = context.security.secret_key(context.role)
    authenticator = ThreadAuthenticator(context.zmq_context)
    authenticator.start()
    context.on_close.callback(authenticator.stop)
    authenticator.configure_curve_callback(_DOMAIN, _KeyList(context.recorder, keys))
    socket.curve_server = True
    # Without these two, ZeroMQ admits everyone should the authenticator ever stop.
    socket.zap_domain = _DOMAIN.encode()
    socket.zap_enforce_domain = True


def present_key(context: NodeContext, socket: Socket, peer: str) -> None:
    secret = context.security.secret_key(context.role)
    socket.curve_serverkey = context.security.public_key(peer)
    socket.curve_secretkey = secret
    socket.curve_publickey = zmq.curve_public(secret)


def key_of(frame: Frame) -> bytes | None:
    try:
        return str(frame.get("User-Id")).encode()
    except zmq.ZMQError:
        return None


class _KeyList:
    def __init__(self, recorder: Recorder, keys: list[bytes]) -> None:
        self._recorder, self._keys = recorder, keys

    def callback(self, _domain: str, key: bytes) -> bool:
        if key not in self._keys:
            self._recorder.count("unlisted_key")
        return key in self._keys
