"""Masks between owners with no link of their own, from a Diffie-Hellman key that others relay."""

import hashlib
import math
import secrets

import networkx as nx
import numpy as np

from mosaik_digmm.network.network import Network
from mosaik_digmm.network.transport import Traffic

PRIME = int(  # the 2048-bit group of RFC 3526, whose generator is 2
    "FFFFFFFFFFFFFFFFC90FDAA22168C234C4C6628B80DC1CD129024E088A67CC74020BBEA63B139B22514A0879"
    "8E3404DDEF9519B3CD3A431B302B0A6DF25F14374FE1356D6D51C245E485B576625E7EC6F44C42E9A637ED6B"
    "0BFF5CB6F406B7EDEE386BFB5A899FA5AE9F24117C4B1FE649286651ECE45B3DC2007CB8A163BF0598DA4836"
    "1C55D39A69163FA8FD24CF5F83655D23DCA3AD961C62F356208552BB9ED529077096966D670C354E4ABC9804"
    "F1746C08CA18217C32905E462E36CE3BE39E772C180E86039B2783A2EC07A28FB5C55DF06F4C52C9DE2BCBF6"
    "955817183995497CEA956AE515D2261898FA051015728E5A8AACAA68FFFFFFFFFFFFFFFF",
    16,
)
_KEY_BYTES, _EXPONENT_BITS = 256, 256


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
        exponents = {site: secrets.randbits(_EXPONENT_BITS) for site in ends if site in hosted}
        own = np.zeros((len(hosted), len(ends), _KEY_BYTES // 8), np.uint64)
        for site, exponent in exponents.items():
            public = pow(2, exponent, PRIME).to_bytes(_KEY_BYTES, "little")
            own[hosted.index(site), ends.index(site)] = np.frombuffer(public, "<u8")
        heard = _relayed(network, own).astype("<u8")
        self._secrets, self._uses = {}, 0
        for pair in map(tuple, pairs.tolist()):
            site, other = pair if pair[0] in exponents else pair[::-1]
            if site in exponents:
                public = heard[network.copy_of[hosted.index(site)], ends.index(other)].tobytes()
                secret = pow(int.from_bytes(public, "little"), exponents[site], PRIME)
                self._secrets[pair] = secret.to_bytes(_KEY_BYTES, "little")

    def next_masks(self, outgoing: np.ndarray, incoming: np.ndarray, size: int) -> list[np.ndarray]:
        """Those (pair, size) of both lists of pairs. Both ends get the same, and none twice."""
        self._uses += 1
        found, use = [], self._uses.to_bytes(8, "little")
        for pairs in (outgoing, incoming):
            seeds = [self._secrets[a, b] + use for a, b in pairs.tolist()]
            stream = b"".join(hashlib.shake_256(seed).digest(8 * size) for seed in seeds)
            found.append(np.frombuffer(stream, "<u8").reshape(-1, size))
        return found
