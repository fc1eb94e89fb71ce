import re

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mosaik_digmm import InputError
from mosaik_digmm.network.masking import FIXED_POINT, MaskedSum
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.owners import Owners
from mosaik_digmm.studies.audit.eavesdropping import Wiretap, unmask

SITES = list("abcdef")


@given(st.lists(st.floats(-1e6, 1e6), min_size=6, max_size=6), st.sampled_from(["ring", "random"]))
def test_masks_cancel_exactly(values, shape):
    found = MaskedSum(Network(SITES, shape))(np.array(values)[:, None])
    assert found[0, 0] == sum(round(value * FIXED_POINT) for value in values) / FIXED_POINT


def test_partial_sums_are_fresh_and_uniform():
    tap = Wiretap()
    masked_sum = MaskedSum(Network(SITES, transport=tap))
    masked_sum.on_masks = tap.begin_sum
    for _ in range(2):
        masked_sum(np.ones((6, 2000)))
    first, second = (one.rounds[0][1][0] for one in tap.sums)
    assert not (first == second).any()
    assert stats.kstest(first / 2.0**64, "uniform").pvalue > 1e-9


@pytest.mark.parametrize("graph", [nx.path_graph(SITES), nx.star_graph(SITES)])
def test_adding_the_named_edges_mends_a_refused_graph(graph):
    while not nx.is_biconnected(graph):
        with pytest.raises(InputError, match="withstands no") as refused:
            MaskedSum(Network(SITES, graph))
        edge = re.search(r"edge between '(.)' and '(.)'", str(refused.value)).groups()
        assert not graph.has_edge(*edge)
        graph.add_edge(*edge)
    assert MaskedSum(Network(SITES, graph)).is_safe()


@pytest.mark.parametrize(
    ("graph", "withstood"),
    [(nx.cycle_graph(9), 1), (nx.petersen_graph(), 2), (nx.octahedral_graph(), 3)],
)
def test_a_graph_must_outlast_the_colluders(graph, withstood):
    network = Network([f"mp{n}" for n in graph], graph)
    assert MaskedSum(network, withstood).is_safe()
    with pytest.raises(InputError, match=f"fewer than {withstood + 1} colluders.* Add an edge"):
        MaskedSum(network, withstood + 1)


def test_an_owner_that_encloses_sites_of_others_learns_only_their_total():
    owners = Owners.of(SITES, dict(zip(SITES, "xyzxyz", strict=True)))
    tap, values = Wiretap(), np.arange(1.0, 7.0)[:, None]
    masked_sum = MaskedSum(Network(SITES, nx.cycle_graph(6), owners=owners, transport=tap))
    masked_sum.on_masks = tap.begin_sum
    masked_sum(values)
    heard = tap.sums[0], np.ones(6, bool), [0, 3]
    assert unmask(*heard, [[1, 2, 4, 5]])[0, 1, 0] == 2 + 3 + 5 + 6
    assert abs(unmask(*heard, [[1, 2], [4, 5]])[0, 1, 0] - (2 + 3)) > 100


def test_an_inexact_consensus_is_refused():
    with pytest.raises(InputError, match="'tree'"):
        MaskedSum(Network(SITES, method="average"))
