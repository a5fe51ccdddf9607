"""The transport of the plant's links in `run`, on real sockets in one process."""

import os
import subprocess
import sys
from contextlib import ExitStack

import pytest

from lqglink_common.design import MAX_INTERVAL
from lqglink_common.transport.base import NodeContext
from lqglink_common.transport.keys import Security
from lqglink_common.transport.unix_socket import UnixSocketTransport, private_address
from support import require

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's abstract sockets")


@pytest.fixture
def ends():
    """Opens a server, and then clients of it. Each comes with what closes it."""
    address, stacks = private_address(), []

    def open_end():
        stacks.append(ExitStack())
        context = NodeContext("plant", Security(), 0, None, stacks[-1], None)
        return UnixSocketTransport(context, address, [], len(stacks) == 1), stacks[-1].close

    yield open_end
    for stack in stacks:
        stack.close()


def received_by(transport, turns=4):
    return [arrival for _ in range(turns) if (arrival := transport.receive())]


def test_messages_that_the_kernel_has_no_room_for_keep_their_order(ends):
    (server, _), (client, _) = ends(), ends()
    assert client.send(b"hello") == 5
    ((_, origin, _),) = received_by(server)
    sent, heard = [number.to_bytes(200) for number in range(4 * MAX_INTERVAL)], []
    assert all(server.send(message, origin) for message in sent)
    for _ in sent:
        heard += received_by(client, 1) + received_by(server, 1)
    assert [message for message, _, _ in heard] == sent


def test_what_a_server_sent_last_outlives_it(ends):
    (server, close), (client, _) = ends(), ends()
    client.send(b"hello"), client.send(b"unread")
    ((_, origin, _),) = received_by(server, 2)
    server.send(b"bye", origin)
    close()
    assert [message for message, _, _ in received_by(client)] == [b"bye"]
    assert (client.is_connected, client.send(b"more")) == (False, 0)


def test_a_server_learns_that_a_client_has_gone(ends):
    (server, _), (client, close) = ends(), ends()
    client.send(b"hello")
    ((_, origin, _),) = received_by(server)
    close()
    for _ in range(2):  # before it has read the end, and after
        with pytest.raises(ConnectionError):
            server.send(b"probe", origin)
        assert received_by(server) == []


@pytest.mark.parametrize(("user", "heard"), [(0, 1), (65534, 0)])
def test_only_our_own_user_is_admitted(ends, user, heard):
    require(os.geteuid() == 0, "needs root, to act as another user")
    server, _ = ends()
    script = (
        f"import os, socket; os.setuid({user}); s = socket.socket(1, socket.SOCK_SEQPACKET); "
        f"s.connect('\\0{server.address.name}'); s.send(b'hello')"
    )
    subprocess.run([sys.executable, "-S", "-c", script], check=True)
    assert len(received_by(server)) == heard
