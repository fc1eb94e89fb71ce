"""Masks between owners with no link of their own, from X25519 keys that the others relay."""

import hashlib
import math

import networkx as nx
import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from mosaik_digmm.network.network import Network
from mosaik_digmm.network.transport import Traffic

_KEY_WORDS = 4  # a public key's 32 bytes, in the 64-bit words that a sum carries


def pairs_of(sites: np.ndarray, colluders: int) -> np.ndarray:
    """Links (k, 2) from each to the next few round a ring, which `colluders` cannot cut apart."""
    ring = nx.circulant_graph(len(sites), range(1, math.ceil((colluders + 1) / 2) + 1))
    return sites[np.array(ring.edges)]


def _relayed(network: Network, public_keys: np.ndarray) -> np.ndarray:
    """Like the news of an outage, it is not counted or timed: a resumed run must see the same."""
    if len(network.hosted) == network.size:
        return np.broadcast_to(public_keys.sum(axis=0), public_keys.shape)
    counted, network.traffic = network.traffic, Traffic()
    heard = network.sum(public_keys)
    network.traffic = counted
    return heard


class AgreedKeys:
    """A secret for each of the `pairs` of sites that has an end here. It is never saved."""

    def __init__(self, network: Network, pairs: np.ndarray) -> None:
        ends, hosted = np.unique(pairs).tolist(), network.hosted.tolist()
        private_keys = {site: X25519PrivateKey.generate() for site in ends if site in hosted}
        own = np.zeros((len(hosted), len(ends), _KEY_WORDS), np.uint64)
        for site, key in private_keys.items():
            public = key.public_key().public_bytes_raw()
            own[hosted.index(site), ends.index(site)] = np.frombuffer(public, "<u8")
        heard = _relayed(network, own).astype("<u8")
        self._secrets, self._uses = {}, 0
        for pair in map(tuple, pairs.tolist()):
            site, other = pair if pair[0] in private_keys else pair[::-1]
            if site in private_keys:
                public = heard[network.copy_of[hosted.index(site)], ends.index(other)].tobytes()
                others_key = X25519PublicKey.from_public_bytes(public)
                self._secrets[pair] = private_keys[site].exchange(others_key)

    def next_masks(self, outgoing: np.ndarray, incoming: np.ndarray, size: int) -> list[np.ndarray]:
        """Those (pair, size) of both lists of pairs. Both ends get the same, and none twice."""
        self._uses += 1
        found, use = [], self._uses.to_bytes(8, "little")
        for pairs in (outgoing, incoming):
            seeds = [self._secrets[a, b] + use for a, b in pairs.tolist()]
            stream = b"".join(hashlib.shake_256(seed).digest(8 * size) for seed in seeds)
            found.append(np.frombuffer(stream, "<u8").reshape(-1, size))
        return found
