import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mosaik_digmm import InputError, RunError
from mosaik_digmm.network.consensus import METHODS, Average
from mosaik_digmm.network.faults import Faults
from mosaik_digmm.network.graph import SHAPES, build_graph
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.transport import Traffic, Transport

methods = pytest.mark.parametrize("method", METHODS)


def names(count):
    return [f"s{number}" for number in range(count)]


@methods
@given(size=st.integers(1, 12), shape=st.sampled_from(list(SHAPES)), seed=st.integers(0, 99))
def test_messages_and_the_linear_map_give_the_sum_and_the_same_traffic(method, size, shape, seed):
    values = np.random.default_rng(seed).normal(size=(size, 3))
    gappy = np.where(values > 1, np.nan, values)
    both = [Network(names(size), shape, method, transport=t) for t in (None, Transport())]
    sums = [network.sum(values) for network in both]
    np.testing.assert_allclose(*sums, rtol=0, atol=1e-12)
    assert np.abs(sums[1] - values.sum(axis=0)).max() < 1e-9
    for network in both:
        for copy in network.collect(gappy):
            np.testing.assert_allclose(copy, gappy, rtol=0, atol=1e-9)
    assert both[0].traffic == both[1].traffic


def test_one_round_moves_information_one_edge_and_no_further():
    graph = nx.connected_watts_strogatz_graph(16, 4, 0.2, seed=1)
    consensus, values = Average(graph, np.arange(16), 1e-10), np.eye(16)
    hops = nx.floyd_warshall_numpy(graph)
    for rounds in (1, 2):
        values = consensus.mix(values, Transport(), Traffic())
        assert (values[hops > rounds] == 0).all()
        assert (values[hops == rounds] != 0).all()


@methods
def test_every_message_runs_along_an_edge_and_is_counted(method):
    sent = []

    class Spy(Transport):
        def exchange(self, links, payload, traffic):
            sent.append(links.outgoing.tolist())
            return super().exchange(links, payload, traffic)

    network = Network(names(9), "random", method, transport=Spy())
    network.sum(np.ones((9, 5)))
    links = [link for one_round in sent for link in one_round]
    assert all(network.graph.has_edge(*link) for link in links)
    assert network.traffic == Traffic(len(sent), len(links), 40 * len(links))


@pytest.mark.parametrize(("size", "rounds"), [(9, (8, 32, 111)), (27, (26, 101, 1056))])
def test_rounds_on_a_ring(size, rounds):
    for method, expected in zip(("tree", "chebyshev", "average"), rounds, strict=True):
        network = Network(names(size), "ring", method, tolerance=1e-10)
        network.sum(np.ones((size, 1)))
        assert network.traffic.rounds == pytest.approx(expected, abs=1)


@methods
def test_all_take_the_first_mps_choice(method):
    network = Network(names(5), "path", method, faults=Faults(outage_share=0.5))
    assert network.agree(np.array([-1, 3, 3, 0, 3])).tolist() == [-1] * 5


@methods
def test_lost_messages_cost_rounds_and_nothing_else(method):
    values = np.random.default_rng(0).normal(size=(6, 2))
    clean = Network(names(6), "ring", method, transport=Transport())
    lossy = Network(names(6), "ring", method, faults=Faults(message_loss=0.2))
    assert (lossy.sum(values) == clean.sum(values)).all()
    assert lossy.traffic.rounds > clean.traffic.rounds


def test_a_hopeless_link_is_an_error_and_no_wrong_sum():
    with pytest.raises(RunError, match=r"from 's\d' to 's\d' was lost"):
        Network(names(3), faults=Faults(message_loss=0.9999)).sum(np.ones((3, 1)))


@methods
def test_a_split_graph_knows_whom_it_reaches_and_heals(method):
    outage = {"start_hour": 1, "hours": 1, "links": [("s1", "s2")]}
    network, values = Network(names(5), "path", method, faults=Faults(outages=[outage])), np.eye(5)
    network.begin_step(1, since_ready=1, per_hour=1)
    assert network.in_majority.tolist() == [False, False, True, True, True]
    np.testing.assert_allclose(network.sum(values), network.reachable, atol=1e-9)
    assert (np.isnan(network.collect(values)[..., 0]) == ~network.reachable).all()
    network.begin_step(2, since_ready=2, per_hour=1)
    assert network.whole
    assert network.rewired


@pytest.mark.parametrize(
    "graph",
    [nx.path_graph(3), nx.DiGraph([("b", "a"), ("b", "c")]), [["c", "b"], ("a", "b"), ("b", "a")]],
)
def test_a_graph_may_be_given_in_any_form(graph):
    assert list(build_graph(graph, "abc").edges) == [(0, 1), (1, 2)]


@pytest.mark.parametrize(
    ("graph", "sites", "message"),
    [
        ([("a", "b")], "abc", "disconnected.*between 'a' and 'c'"),
        ("ring", "aba", "'a' is a duplicate"),
        ("rnig", "abc", "Did you mean 'ring'"),
        ([("north", "suoth")], ["north", "south"], "Did you mean 'south'"),
        (["abc"], "abc", "no pair"),
    ],
)
def test_a_bad_graph_is_explained(graph, sites, message):
    with pytest.raises(InputError, match=message):
        build_graph(graph, sites)


@pytest.mark.parametrize(
    ("outage", "message"),
    [({"sites": ["x"]}, "unknown site"), ({"links": [("s0", "s2")]}, "s1, s3")],
)
def test_a_bad_outage_is_explained(outage, message):
    with pytest.raises(InputError, match=message):
        Network(names(4), faults=Faults(outages=[{"start_hour": 0, "hours": 1, **outage}]))
