import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from recon.smoothness.merging import Graph, components, merge_regions


@given(st.integers(2, 8), st.integers(0, 1000))
def test_links_that_can_all_be_met_give_the_cheapest_choice_that_meets_them(count, seed):
    random = np.random.default_rng(seed)
    tail, head = np.triu_indices(count, 1)
    hidden = random.integers(0, 2, count)
    broken = (np.arange(2)[:, None] ^ np.arange(2)) != (hidden[tail] ^ hidden[head])[:, None, None]
    links = broken * random.uniform(20, 40, (len(tail), 1, 1))
    own = random.random((count, 2))
    graph = Graph(own, 0 * own, np.ones(count), tail, head, links, np.zeros(len(tail), bool))

    def cost(states):
        states = np.array(states)
        return own[np.arange(count), states].sum() + links[np.arange(len(tail)), states[tail], states[head]].sum()

    best = min(itertools.product((0, 1), repeat=count), key=cost)
    assert tuple(merge_regions(graph, np.arange(count), np.ones_like)) == best


@given(st.integers(1, 60), st.integers(0, 90), st.integers(0, 99))
def test_components_equal_scipys(count, links, seed):
    tail, head = np.random.default_rng(seed).integers(count, size=(2, links))
    graph = sparse.csr_matrix((np.ones(links), (tail, head)), shape=(count, count))
    np.testing.assert_array_equal(components(count, tail, head), connected_components(graph, directed=False)[1])


@given(st.integers(1, 60), st.integers(0, 90), st.integers(0, 99))
def test_components_are_numbered_as_scipy_numbers_them(count, links, seed):
    tail, head = np.random.default_rng(seed).integers(count, size=(2, links))
    graph = sparse.coo_matrix((np.ones(links, bool), (tail, head)), (count, count))
    assert np.array_equal(components(count, tail, head), sparse.csgraph.connected_components(graph, directed=False)[1])
