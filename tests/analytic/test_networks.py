import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mcq.analytic import networks, queues
from mcq.analytic.networks import Node
from mcq.analytic.stationary import explore, stationary
from mcq.errors import InputError

FIELDS = ("throughput", "number", "waiting", "utilization")
NODES = st.builds(
    Node,
    st.floats(0.05, 20),
    st.sampled_from([1, 1, 2, 3, math.inf]),
    st.just((1.0,)) | st.lists(st.floats(0.3, 3), min_size=1, max_size=4).map(tuple),
)


def rate(node, n):
    return min(n, node.servers) * node.speeds[min(n, len(node.speeds)) - 1] / node.mean


@st.composite
def closed(draw):
    nodes = draw(st.lists(NODES, min_size=1, max_size=4))
    size = len(nodes)
    weights = draw(st.lists(st.integers(0, 3), min_size=size**2, max_size=size**2))
    routing = np.reshape(weights, (size, size)) + np.roll(np.eye(size), 1, 1)
    return draw(st.integers(1, 6)), routing / routing.sum(1, keepdims=True), nodes


@settings(max_examples=100)
@given(closed())
def test_convolution_mva_and_the_chain_agree(network):
    jobs, routing, nodes = network
    unit = np.eye(len(nodes), dtype=int)

    def moves(state):
        for i, j in zip(*np.nonzero(routing), strict=True):
            if state[i]:
                yield tuple(state - unit[i] + unit[j]), rate(nodes[i], state[i]) * routing[i, j]

    states, matrix = explore(tuple(jobs * unit[0]), moves)
    law, counts = stationary(matrix), np.array(states)
    servers = np.array([node.servers for node in nodes])
    busy = np.minimum(counts, servers)
    rates = [list(map(rate, nodes, state)) for state in states]
    truth = law @ rates, law @ counts, law @ (counts - busy), law @ busy / servers
    visits = networks.visit_ratios(routing)
    by_convolution = networks.convolution(jobs, visits, nodes)
    for solution in (by_convolution, networks.mva(jobs, visits, nodes)):
        for name, value in zip(FIELDS, truth, strict=True):
            assert_allclose(getattr(solution, name), value, rtol=1e-9, atol=1e-13, err_msg=name)
    marginals = [np.bincount(column, law, jobs + 2) for column in counts.T]
    assert_allclose(by_convolution.number_pmf(jobs + 2), marginals, rtol=1e-9)
    constants = networks.log_normalizing_constants(jobs, visits, nodes)[-1]
    assert math.exp(constants[-2] - constants[-1]) == pytest.approx(truth[0][0])
    assert truth[0][0] <= networks.throughput_bound(jobs, visits, nodes) * (1 + 1e-12)


@pytest.mark.parametrize("solve", [networks.convolution, networks.mva])
def test_the_closing_example(solve):
    nodes, visits = [Node(1), Node(10)], networks.visit_ratios([[0.7, 0.3], [1, 0]], 1)
    solution = solve(4, visits, nodes)
    assert solution.throughput[1] == pytest.approx(0.0991736, abs=5e-8)
    assert visits @ solution.response == pytest.approx(40.333, abs=5e-4)
    assert networks.bottleneck(visits, nodes) == 1


def test_buzens_matrix():
    found = np.exp(networks.log_normalizing_constants(3, [0, 1, 1], [Node(5), Node(2), Node(3)]))
    assert_allclose(found, [[1, 0, 0, 0], [1, 2, 4, 8], [1, 5, 19, 65]])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_thousand_jobs_neither_overflow_nor_lose_digits(unit):
    nodes = [
        Node(900 * unit, math.inf),
        Node(15 * unit, 16),
        Node(0.9 * unit),
        Node(unit, 1, (1, 2)),
    ]
    first, second = (f(1000, np.ones(4), nodes) for f in (networks.convolution, networks.mva))
    assert first.number.sum() == pytest.approx(1000, rel=1e-10)
    for name in FIELDS:
        assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-8)


def test_traffic_equations_leave_no_flow_where_nobody_goes():
    flows = networks.traffic([1, 0, 0], [[0.5, 0.25, 0], [0.4, 0, 0], [0.3, 0.3, 0.3]])
    assert_allclose(flows, [2.5, 0.625, 0], atol=0)
    assert np.isnan(networks.jackson(flows, [Node(0.1)] * 3).wait[2])


@given(NODES, st.floats(0.05, 0.8))
def test_jackson_stations_are_birth_and_death_chains(node, load):
    flow = load * min(node.top_rate, 10 / node.mean)
    law = np.cumprod([1] + [flow / rate(node, n) for n in range(1, 400)])
    law, n = law / law.sum(), np.arange(400)
    solution = networks.jackson([flow], [node])
    assert_allclose(solution.number_pmf(20)[0], law[:20], rtol=1e-9)
    assert solution.number[0] == pytest.approx(law @ n)
    assert solution.waiting[0] == pytest.approx(law @ np.maximum(n - node.servers, 0))


def test_jackson_with_very_many_servers_and_with_too_few():
    found = networks.jackson([4990], [Node(1, 5000)])
    assert found.wait[0] == pytest.approx(queues.mmc(4990, 1, 5000).wait, rel=1e-8)
    with pytest.raises(InputError, match="station 1 has load 2"):
        networks.jackson([1, 1], [Node(0.5), Node(2)])
