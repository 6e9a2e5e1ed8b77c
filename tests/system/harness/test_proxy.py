"""The failing network does to a byte stream what it says."""

import socket
import time

import pytest

from harness.process import PATIENCE, wait_for


@pytest.fixture
def network(lab):
    """The proxy, and the two ends of one connection through it."""
    listener = lab.enter_context(socket.create_server(("127.0.0.1", 0)))
    proxy = lab.proxy(f"127.0.0.1:{listener.getsockname()[1]}")
    client = lab.enter_context(socket.create_connection(proxy.portal.split(":"), PATIENCE))
    server = lab.enter_context(listener.accept()[0])
    server.settimeout(PATIENCE)
    client.sendall(b"hello")
    assert server.recv(100) == b"hello"
    return proxy, client, server


def test_a_cut_resets_both_ends(network):
    proxy, *ends = network
    proxy.cut()
    for end in ends:
        with pytest.raises(ConnectionResetError):
            end.recv(1)


def test_a_stall_holds_bytes_until_it_is_mended(network):
    proxy, client, server = network
    proxy.stall()
    client.sendall(b"late")
    wait_for(lambda: proxy.held() == 4, "the bytes to be held")
    assert proxy.sent == 5
    proxy.mend()
    assert server.recv(100) == b"late"


def test_a_delay_applies_each_way(network):
    proxy, client, server = network
    proxy.delay(0.05)
    start = time.monotonic()
    client.sendall(b"x")
    server.sendall(server.recv(1))
    assert client.recv(1) == b"x"
    assert time.monotonic() - start >= 0.1


def test_stranded_bytes_arrive_after_their_sender_has_gone(network):
    proxy, client, server = network
    proxy.strand()
    client.sendall(b"late")
    client.close()
    wait_for(lambda: proxy.held() == 4, "the bytes to be held")
    proxy.deliver()
    assert server.recv(100) == b"late"
