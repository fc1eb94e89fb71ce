"""Rounds between processes, over ZeroMQ. Each process pulls at one address and pushes to others."""

import contextlib
import logging
import time
from collections import Counter
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils.monitor import recv_monitor_message

from mosaik_digmm.errors import InputError, RunError
from mosaik_digmm.network.peers import Peer, is_loopback
from mosaik_digmm.network.transport import Round, Traffic, Transport
from mosaik_digmm.network.wire import HEADER_BYTES, Kind, Message

_log = logging.getLogger("mosaik_digmm.participant")

_MAX_EARLY_MESSAGES = 8  # a neighbour cannot get further ahead on one link without hearing from us
_PATIENCE = 2  # time-outs to wait for a neighbour that is alive, but itself waiting
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_CURVE_BYTES = 512  # ZeroMQ's size limit also counts CURVE's 33 bytes a message, and its handshake
_SOCKET_OPTIONS = {
    zmq.LINGER: 500,  # ms for the last messages to leave
    zmq.SNDHWM: 0,  # no limit: a round has a message per link, and we then wait for the answers
    zmq.TCP_KEEPALIVE: 1,  # a firewall may forget a link that is idle between two steps
    zmq.TCP_KEEPALIVE_IDLE: 60,  # s
}


class SocketTransport(Transport):
    """Messages between the `hosted` MPs and those elsewhere. MPs are positions in `peers`."""

    def __init__(
        self,
        peers: Sequence[Peer],
        links: set[tuple[int, int]],
        hosted: Sequence[int],
        *,
        scheme: bytes,
        max_payload_bytes: int,
        timeout_seconds: float,
        secret_key: str | None = None,
        bind: str | None = None,
    ) -> None:
        self._peers, self._hosted, self._scheme = peers, set(hosted), scheme
        self._links = {(a, b) for a, b in links if b in self._hosted and a not in self._hosted}
        self._timeout, self._secret_key = timeout_seconds, secret_key
        self._max_bytes = HEADER_BYTES + max_payload_bytes + (_CURVE_BYTES if secret_key else 0)
        self._inbox: dict[tuple[int, int], dict[tuple[int, int], Message]] = {
            link: {} for link in self._links
        }
        self._heard_at: dict[int, float] = {}
        self._other_scheme: set[int] = set()
        self.begin_step(-1)
        self._own = peers[hosted[0]]
        self._neighbours = [peers[a] for a, _ in sorted(self._links)]
        bind = bind or self._own.address
        _check_keys(self._own, self._neighbours, bind, secret_key)
        self._context = zmq.Context()
        self._authenticator: ThreadAuthenticator | None = None
        for option, value in _SOCKET_OPTIONS.items():
            self._context.setsockopt(option, value)
        try:
            self._listen(bind)
            processes = {peer.address: peer for peer in self._neighbours}
            self._out = {at: self._dial(peer) for at, peer in processes.items()}
        except zmq.ZMQError as error:
            self.close()
            raise RunError(
                f"'{self._own.site}' cannot listen at {bind} or reach its peers: {error}. "
                "Check the addresses, and that the port is free."
            ) from None

    def _listen(self, address: str) -> None:
        self._in = self._context.socket(zmq.PULL)
        self._in.maxmsgsize = self._max_bytes
        # To ZeroMQ, "*" is only the IPv4 interfaces unless it is told otherwise.
        self._in.ipv6 = (self._own.address if address.startswith("*") else address).startswith("[")
        if self._secret_key:
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback(credentials_provider=self)
            self._in.curve_secretkey, self._in.curve_server = self._secret_key.encode(), True
        self._events = self._in.get_monitor_socket(zmq.EVENT_DISCONNECTED | _REFUSED)
        self._in.bind(f"tcp://{address}")
        self._poller = zmq.Poller()
        for socket in (self._in, self._events):
            self._poller.register(socket, zmq.POLLIN)

    def callback(self, domain: str, key: bytes) -> bool:
        """For pyzmq's authenticator: only a neighbour's key may connect."""
        return any(peer.public_key == key.decode() for peer in self._neighbours)

    def _dial(self, peer: Peer) -> zmq.Socket:
        socket = self._context.socket(zmq.PUSH)
        socket.ipv6 = peer.address.startswith("[")
        if self._secret_key and self._own.public_key and peer.public_key:
            socket.curve_secretkey = self._secret_key.encode()
            socket.curve_publickey = self._own.public_key.encode()
            socket.curve_serverkey = peer.public_key.encode()
        socket.connect(f"tcp://{peer.address}")
        return socket

    def begin_step(self, step: int) -> None:
        self._step = step
        self._count: Counter[tuple[int, int]] = Counter()  # messages per link in this step

    def exchange(self, links: Round, payload: np.ndarray, traffic: Traffic) -> np.ndarray:
        super().exchange(links, payload, traffic)
        kind = Kind.INTEGERS if payload.dtype == np.uint64 else Kind.FLOATS
        wire_type = payload.dtype.newbyteorder("<")
        local = {}
        for (sender, receiver), row in zip(links.outgoing.tolist(), payload, strict=True):
            if receiver in self._hosted:
                local[sender, receiver] = row
            else:
                body = row.astype(wire_type).tobytes()
                self._send(kind, self._count[sender, receiver], sender, receiver, body)
                self._count[sender, receiver] += 1
        heard = np.empty((len(links.incoming), payload.shape[1]), payload.dtype)
        for row, (sender, receiver) in zip(heard, links.incoming.tolist(), strict=True):
            if sender in self._hosted:
                row[:] = local[sender, receiver]
            else:
                row[:] = np.frombuffer(self._await((sender, receiver), kind, row.nbytes), wire_type)
        return heard

    def _send(
        self, kind: Kind, sequence: int, sender: int, receiver: int, body: bytes = b""
    ) -> None:
        message = Message(kind, self._scheme, self._step, sequence, sender, receiver, body)
        peer = self._peers[receiver]
        try:
            self._out[peer.address].send(message.encode(), zmq.NOBLOCK)
        except zmq.Again:  # after a failed handshake, ZeroMQ may never dial again by itself
            self._out[peer.address].close(linger=0)
            self._out[peer.address] = self._dial(peer)
            with contextlib.suppress(zmq.Again):  # a peer that still refuses is named by a time-out
                self._out[peer.address].send(message.encode(), zmq.NOBLOCK)

    def _tell_neighbours(self, kind: Kind, about: int = 0) -> None:
        for neighbour, own in self._links:
            self._send(kind, about, own, neighbour)

    def _await(self, link: tuple[int, int], kind: Kind, size: int) -> bytes:
        start = beat = time.monotonic()
        while True:
            if message := self._inbox[link].pop((self._step, self._count[link]), None):
                if (message.kind, len(message.payload)) == (kind, size):
                    self._count[link] += 1
                    return message.payload
                _log.warning("Dropped a malformed message: it is not of this round's size or type.")
            now = time.monotonic()
            silence = now - max(start, self._heard_at.get(link[0], start))
            if silence > self._timeout or now - start > _PATIENCE * self._timeout:
                self._give_up(link[0])
            if now - beat > self._timeout / 4:
                self._tell_neighbours(Kind.WAITING)
                beat = now
            for socket, _ in self._poller.poll(int(min(self._timeout * 50, 250))):
                if socket is self._in:
                    self._receive()
                else:
                    self._note_event()

    def _receive(self) -> None:
        frames = self._in.recv_multipart(copy=False)
        try:
            message = Message.decode(frames[0].bytes)
            link = message.sender, message.receiver
            if len(frames) > 1 or link not in self._links:
                raise ValueError("it is not one frame from a neighbour")
            if self._secret_key and frames[0].get("User-Id") != self._peers[link[0]].public_key:
                raise ValueError("its key is not its sender's")
            if message.scheme != self._scheme:
                self._other_scheme.add(link[0])
                raise ValueError("its sender has other settings")
            if message.kind == Kind.LOST and message.sequence >= len(self._peers):
                raise ValueError("it names an unknown MP")
            if (
                message.kind == Kind.FLOATS
                and np.isinf(np.frombuffer(message.payload, "<f8")).any()
            ):
                raise ValueError("it holds an infinite number")
        except ValueError as error:
            _log.warning("Dropped a malformed message: %s.", error)
            return
        self._file(message, link)

    def _file(self, message: Message, link: tuple[int, int]) -> None:
        inbox, place = self._inbox[link], (message.step, message.sequence)
        if message.kind == Kind.LOST:
            self._give_up(message.sequence)
        elif message.kind == Kind.WAITING:
            self._heard_at[link[0]] = time.monotonic()
        elif place < (self._step, self._count[link]) or place in inbox:
            _log.warning("Dropped a stale message from '%s'.", self._peers[link[0]].site)
        else:
            inbox[place] = message
            if len(inbox) > _MAX_EARLY_MESSAGES:
                del inbox[max(inbox)]
                _log.warning("Dropped a premature message from '%s'.", self._peers[link[0]].site)

    def _note_event(self) -> None:
        if recv_monitor_message(self._events)["event"] & _REFUSED:
            _log.warning("Refused a connection with an unknown key or protocol.")
        else:
            _log.warning(
                "A connection ended: its peer left, or was dropped for an oversized message "
                "(over %d bytes).",
                self._max_bytes,
            )

    def _give_up(self, lost: int) -> NoReturn:
        self._tell_neighbours(Kind.LOST, lost)
        peer = self._peers[lost]
        if lost in self._other_scheme:
            raise RunError(
                f"Participant '{peer.site}' has other settings. Give all participants the same "
                "[scheme] table, the same peers in the same order, and data from the same hour on."
            )
        raise RunError(
            f"Participant '{peer.site}' at {peer.address} has not answered for {self._timeout:g} s "
            f"in step {self._step}. Check that it runs, and its address and key."
        )

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()
            self._authenticator = None
        self._context.destroy()


def _check_keys(own: Peer, neighbours: list[Peer], bind: str, secret_key: str | None) -> None:
    if secret_key is None:
        for address in (bind, *(peer.address for peer in neighbours)):
            if not is_loopback(address):
                raise InputError(
                    f"{address} is not on loopback, so CURVE keys are required. Run 'digmm keys' "
                    "for each participant, and set secret_key and each peer's public_key."
                )
        return
    for peer in (own, *neighbours):
        if peer.public_key is None:
            raise InputError(f"The peer '{peer.site}' has no public_key. Ask its owner for it.")
    try:
        matches = zmq.curve_public(secret_key.encode()).decode() == own.public_key
    except (ValueError, zmq.ZMQError):
        matches = False
    if not matches:
        raise InputError(
            f"secret_key is not the one for the public_key of '{own.site}'. Check both."
        )
