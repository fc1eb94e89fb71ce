import contextlib
import pickle
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import zmq
from support import wait_for

from mosaik_digmm import InputError, RunError
from mosaik_digmm.cosim.participants import free_ports
from mosaik_digmm.network.masking import MaskedSum
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.peers import Peer, complete_address, write_secret_key
from mosaik_digmm.network.sockets import SocketTransport
from mosaik_digmm.network.transport import Round, Traffic
from mosaik_digmm.network.wire import Kind, Message

SITES, SCHEME = list("abcde"), b"12345678"
VALUES = np.arange(10.0).reshape(5, 2)


@pytest.fixture
def open_network():
    with contextlib.ExitStack() as stack:

        def build(peers, hosted, shape="ring", method="tree", **options):
            sites = [peer.site for peer in peers]
            links = set(Network(sites, shape).graph.to_directed().edges)
            options = {"scheme": SCHEME, "max_payload_bytes": 1000, "timeout_seconds": 20} | options
            transport = SocketTransport(peers, links, hosted, **options)
            stack.callback(transport.close)
            network = Network(
                sites, shape, method, hosted=[sites[h] for h in hosted], transport=transport
            )
            network.begin_step(5, since_ready=5, per_hour=1)
            return network

        yield build


def on_loopback(groups, keys=None):
    port = {
        site: p for group, p in zip(groups, free_ports(len(groups)), strict=True) for site in group
    }
    return [
        Peer(site=SITES[s], address=str(port[s]), public_key=keys and keys[s]) for s in sorted(port)
    ]


def side_by_side(networks, call):
    def attempt(network):
        try:
            return call(network)
        except RunError as error:
            return str(error)

    with ThreadPoolExecutor(len(networks)) as threads:
        return list(threads.map(attempt, networks))


def add_up(network):
    return network.sum(VALUES[network.hosted])


@pytest.mark.parametrize("method", ["tree", "chebyshev", "average"])
def test_processes_with_one_or_more_mps_get_the_sum(open_network, method):
    groups = [[0, 3], [1], [2, 4]]
    peers = on_loopback(groups)
    networks = [open_network(peers, group, method=method) for group in groups]
    for found in side_by_side(networks, add_up):
        assert np.abs(found - [20, 25]).max() < 1e-9


def test_masked_sums_cross_processes(open_network):
    peers = on_loopback(groups := [[0, 1], [2, 3, 4]])
    networks = [open_network(peers, group) for group in groups]
    found = side_by_side(networks, lambda network: MaskedSum(network)(VALUES[network.hosted]))
    assert np.concatenate(found).tolist() == [[20, 25]] * 2


def test_all_name_the_one_that_is_gone(open_network):
    peers = on_loopback([[n] for n in range(5)])
    networks = [open_network(peers, [n], nx.path_graph(5), timeout_seconds=2) for n in range(4)]
    assert all("'e'" in message for message in side_by_side(networks, add_up))


def test_other_settings_are_named(open_network):
    peers = on_loopback([[0], [1]])
    networks = [open_network(peers, [n], scheme=bytes([n] * 8), timeout_seconds=1) for n in (0, 1)]
    assert "'b' has other settings" in side_by_side(networks, add_up)[0]


def from_b(**changes):
    return (
        Message(Kind.FLOATS, SCHEME, 5, 0, 1, 0, np.array([7.0, 7.0]).tobytes())
        ._replace(**changes)
        .encode()
    )


@pytest.mark.parametrize(
    ("frame", "logged"),
    [
        (b"hello", "malformed"),
        (pickle.dumps(list(range(50))), "malformed"),
        (from_b(sender=7), "malformed"),
        (from_b(payload=bytes(8)), "malformed"),
        (from_b(payload=np.array([np.inf, 0]).tobytes()), "malformed"),
        (from_b(step=4), "stale"),
        (from_b(payload=bytes(8000)), "oversized"),
    ],
)
def test_a_bad_message_is_dropped_and_logged(open_network, caplog, frame, logged):
    peers = on_loopback([[0], [1]])
    own, other = (open_network(peers, [n]) for n in (0, 1))
    with (
        zmq.Context() as context,
        context.socket(zmq.PUSH) as push,
        ThreadPoolExecutor(1) as thread,
    ):
        found = thread.submit(add_up, own)
        push.linger = 0
        push.connect(f"tcp://{peers[0].address}")
        push.send(frame)
        wait_for(lambda: logged in caplog.text, seconds=15)
        assert add_up(other).tolist() == found.result().tolist() == [[2, 4]]


def key_pairs(folder, count):
    public = [write_secret_key(folder / f"{n}.key") for n in range(count)]
    return public, [(folder / f"{n}.key").read_text().strip() for n in range(count)]


def test_known_keys_get_through_and_an_unknown_one_gets_nowhere(open_network, tmp_path, caplog):
    public, secret = key_pairs(tmp_path, 3)
    peers = on_loopback([[0], [1]], public)
    networks = [open_network(peers, [n], secret_key=secret[n]) for n in (0, 1)]
    assert np.concatenate(side_by_side(networks, add_up)).tolist() == [[2, 4]] * 2

    peers = on_loopback([[0], [1]], public)
    stranger = [peers[0], peers[1].model_copy(update={"public_key": public[2]})]
    networks = [
        open_network(peers, [0], secret_key=secret[0], timeout_seconds=2),
        open_network(stranger, [1], secret_key=secret[2], timeout_seconds=2),
    ]
    assert "'b'" in side_by_side(networks, add_up)[0]
    assert "unknown key" in caplog.text


def test_a_known_key_cannot_speak_for_another_mp(open_network, tmp_path, caplog):
    public, secret = key_pairs(tmp_path, 3)
    peers = on_loopback([[0], [1], [2]], public)
    own = open_network(peers, [0], secret_key=secret[0], timeout_seconds=2)
    open_network(peers, [2], secret_key=secret[2]).transport._send(Kind.FLOATS, 0, 1, 0, bytes(16))
    assert "'b'" in side_by_side([own], add_up)[0]
    assert "not its sender's" in caplog.text


@pytest.mark.parametrize("numbers", [2, 1000])
def test_the_largest_message_gets_through_with_keys(open_network, tmp_path, numbers):
    public, secret = key_pairs(tmp_path, 2)
    peers = on_loopback([[0], [1]], public)
    networks = [
        open_network(peers, [n], secret_key=secret[n], max_payload_bytes=8 * numbers)
        for n in (0, 1)
    ]
    found = side_by_side(networks, lambda network: network.sum(np.ones((1, numbers))))
    assert np.array_equal(found, np.full((2, 1, numbers), 2))


def test_a_round_may_have_more_messages_than_zeromq_queues_by_default(open_network):
    groups = np.arange(66).reshape(2, 33)
    peers = [
        Peer(site=f"s{n}", address=str(port))
        for group, port in zip(groups, free_ports(2), strict=True)
        for n in group
    ]
    links = np.array([(a, b) for a in groups[0] for b in groups[1]])
    payload = np.arange(len(links), dtype=float)[:, None]
    for group, rows in zip(groups, (payload, payload[:0]), strict=True):  # the receiver is late
        transport = open_network(peers, group.tolist(), "complete").transport
        heard = transport.exchange(Round(links, group), rows, Traffic())
    assert np.array_equal(heard, payload)


def test_a_neighbour_that_first_started_without_keys_is_dialled_again(open_network, tmp_path):
    public, secret = key_pairs(tmp_path, 2)
    peers = on_loopback([[0], [1]], public)
    own = open_network(peers, [0], secret_key=secret[0])
    link = own.transport._out[peers[1].address]
    with zmq.Context() as context, context.socket(zmq.PULL) as keyless:
        keyless.bind(f"tcp://{peers[1].address}")
        wait_for(lambda: not link.poll(0, zmq.POLLOUT))  # ZeroMQ has given up on it
    other = open_network(peers, [1], secret_key=secret[1])
    assert np.array_equal(side_by_side([own, other], add_up), [[[2, 4]]] * 2)


def test_idle_links_are_kept_alive(open_network):
    transport = open_network(on_loopback([[0], [1]]), [0]).transport
    for socket in (transport._in, *transport._out.values()):
        assert (socket.tcp_keepalive, socket.tcp_keepalive_idle) == (1, 60)


@pytest.mark.parametrize(("host", "ipv6"), [("127.0.0.1", False), ("[::1]", True)])
def test_all_interfaces_include_those_of_the_own_address(
    open_network, tmp_path, monkeypatch, host, ipv6
):
    bound, bind = [], zmq.Socket.bind
    monkeypatch.setattr(
        zmq.Socket, "bind", lambda s, at: bound.append(s.ipv6) if "*" in at else bind(s, at)
    )
    public, secret = key_pairs(tmp_path, 1)
    peers = [Peer(site="a", address=f"{host}:5601", public_key=public[0])]
    open_network(peers, [0], secret_key=secret[0], bind="*:5601")
    assert bound == [ipv6]


@pytest.mark.parametrize("address", ["::1", "::1:5601", "tcp://127.0.0.1:5601", "[::1]", "a b:1"])
def test_an_address_that_zeromq_would_misread_is_refused(address):
    with pytest.raises(ValueError, match=r"\[IPV6\]:PORT"):
        complete_address(address)


@pytest.mark.parametrize("address", ["[::1]:5601", "[fe80::1%eth0]:1", "a-b.example:1", "*:1"])
def test_a_full_address_stays_as_it_is(address):
    assert complete_address(address) == address


def test_binding_beyond_loopback_needs_keys(open_network, monkeypatch):
    monkeypatch.setattr(zmq, "Context", lambda: pytest.fail("no socket may be opened"))
    with pytest.raises(InputError, match="CURVE keys are required"):
        open_network(on_loopback([[0], [1]]), [0], bind="*:5555")


def test_a_secret_key_is_private_and_never_replaced(tmp_path):
    write_secret_key(path := tmp_path / "a.key")
    assert path.stat().st_mode & 0o077 == 0
    with pytest.raises(InputError, match="never replaced"):
        write_secret_key(path)
