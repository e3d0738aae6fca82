"""Load balancing: each policy against explicit queues, theory and Ciw."""

import itertools
import math
from collections import Counter

import ciw
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mcq
from mcq.analytic import load_balancing
from mcq.distributions import Discrete, Erlang, Exponential, Gamma, LogNormal, Pareto
from mcq.models.load_balancer.dispatch import without_replacement
from mcq.schema.settings import Settings
from tests.support import assert_agrees, plain


def model(servers, policy, choices=None, load=0.8, service=None):
    laws = {"arrival": Exponential(rate=load * servers), "service": service or Exponential(mean=1)}
    return mcq.LoadBalancer(**laws, servers=servers, policy=policy, choices=choices)


def looked_at(servers, bits):
    left = list(range(servers))
    return [left.pop(int(word) * len(left) >> 32) for word in bits]


@pytest.mark.parametrize(
    ("policy", "choices"),
    [("round_robin", None), ("least_work", 3), ("shortest_queue", 2), ("shortest_queue", None)],
)
@pytest.mark.usefixtures("quick_compiles")
def test_the_kernel_follows_explicit_queues(policy, choices):
    system = model(6, policy, choices, 0.7, LogNormal(mean=1, scv=1))
    run = mcq.trace(system, 1500, metrics=["departure_scv"], initial=[3]).isel(replication=0)
    path = {name: value.values for name, value in run.items()}
    queues, now, leaving = [[] for _ in range(6)], 0.0, []
    steps = np.flatnonzero(path["admitted"])
    assert len(steps) > 700
    assert not path["overflow"].any()
    for customer, step in enumerate(steps):
        now += path["time"][step]
        queues = [[time for time in queue if time > now] for queue in queues]
        if policy == "round_robin":
            server = customer % 6
        elif choices is None:
            server = path["server"][step]
            assert len(queues[server]) == min(map(len, queues))
        else:  # of idle servers, any will do
            measure = len if policy == "shortest_queue" else lambda queue: max([0, *queue])
            seen, server = looked_at(6, path["draw_choice"][step]), path["server"][step]
            assert server in seen
            assert measure(queues[server]) == min(measure(queues[i]) for i in seen)
        start = max([now, *queues[server]])
        queues[server].append(start + path["draw_service"][step])
        leaving.append(queues[server][-1])
        assert path["wait"][step] == pytest.approx(start - now, abs=1e-9)
    gaps = path["gap"][path["gap"] > 1e-9]
    assert_allclose(gaps.cumsum(), sorted(leaving)[: len(gaps)])


def test_every_ordered_choice_is_equally_likely():
    middles = [((np.arange(n) + 0.5) / n * 2**32).astype(np.uint32) for n in (5, 4, 3)]
    with jax.enable_x64(True):
        chosen = without_replacement(np.int32(5), np.transpose(list(itertools.product(*middles))))
    assert Counter(map(tuple, chosen.T.tolist())) == Counter(itertools.permutations(range(5), 3))


def test_known_values():
    law = load_balancing.shortest_of_two(0.9)
    assert law @ np.arange(len(law)) / 1.8 == pytest.approx(5.474913, abs=1e-6)
    assert load_balancing.shortest_queue_limit(0.5, 2) == pytest.approx(1.265686, abs=1e-6)
    assert load_balancing.least_work_limit(0.9, 2) == pytest.approx(-math.log(0.19) / 0.81)


def test_many_servers_come_close_to_the_limit():
    result = plain(model(2000, "least_work", 3, 0.7), metrics=["response"], replications=32)
    assert "response_exact" not in result
    # The limit itself is off by a term of the order of one over the servers.
    assert_agrees(result, "response", result["response_approx"], truth_se=1 / 4000, precision=0.002)


@pytest.mark.parametrize("policy", ["random", "round_robin"])
def test_splitting_any_renewal_stream(policy):
    def system(servers):
        laws = {"arrival": Gamma(rate=0.6 * servers, scv=3), "service": Exponential(mean=1)}
        return mcq.LoadBalancer(**laws, servers=servers, policy=policy)

    result = plain(system, {"servers": [3, 8]}, metrics=["wait", "number"], length=8192)
    assert result.attrs["compiles"] <= 1
    assert_agrees(result, "wait")
    assert_agrees(result, "number")


@pytest.mark.slow
def test_the_shortest_queue_agrees_with_ciw():
    """With steady services it matters which of equally short queues is taken: any, at random."""
    system = model(5, "shortest_queue", load=0.8, service=Erlang(k=4, mean=1))
    result = plain(system, metrics=["wait", "throughput"], replications=128, length=8192)
    found, law = [], ciw.dists
    routers = [ciw.routing.LoadBalancing([2, 3, 4, 5, 6], "random")]
    for seed in range(14):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions=[law.Exponential(4), *[None] * 5],
            service_distributions=[law.Deterministic(0), *[law.Gamma(4, 0.25)] * 5],
            number_of_servers=[math.inf, *[1] * 5],
            routing=ciw.routing.NetworkRouting(routers + [ciw.routing.Leave() for _ in range(5)]),
        )
        peer = ciw.Simulation(network)
        peer.simulate_until_max_time(1000)
        records = [r for r in peer.get_all_records() if r.node > 1 and r.arrival_date > 30]
        found.append(np.mean([record.waiting_time for record in records]))
    assert stats.sem(found) < 0.06 * np.mean(found)
    assert_agrees(result, "wait", np.mean(found), truth_se=stats.sem(found))
    assert_agrees(result, "throughput")


@pytest.mark.usefixtures("quick_compiles")
def test_a_trace_is_replayed_over_a_horizon():
    """Eight come at time 1 to five servers, and three of them wait for the shortest service."""
    arrival = {"dist": "trace", "values": [1, *[0] * 7, 50]}
    service = {"dist": "trace", "values": [2, 2, 2, 2, 2, 3, 4, 5, 1]}
    system = mcq.LoadBalancer(arrival=arrival, service=service, servers=5, policy="shortest_queue")
    result = mcq.simulate(system, horizon=10, metrics=["wait", "response"], replications=2)
    assert result["wait"].item() == pytest.approx(6 / 8)
    assert result["response"].item() == pytest.approx((6 + 22) / 8)


@pytest.mark.slow
def test_the_unit_of_time_changes_nothing():
    def tenths(unit):
        gaps, services = (Discrete(values=np.array(v) / 10 * unit) for v in ([1, 2], [1, 3, 7]))
        return mcq.LoadBalancer(
            arrival=gaps, service=services, servers=3, policy="shortest_queue", choices=2
        )

    run = {"replications": 16, "length": 50_000, "common_random_numbers": True}
    result = plain(tenths, {"unit": [1, 10, 60, 1 / 3600]}, metrics=["wait_tail"], **run)
    assert_allclose(result["wait_tail"], [result["wait_tail"][0]] * 4, rtol=1e-9)


def test_choice_tames_a_heavy_tail():
    def tail(*policy):
        system = model(10, *policy, load=0.5, service=Pareto(mean=1, shape=1.8))
        return system.heavy_tails(["wait"])["wait"]

    assert tail("random") == "mean"
    assert tail("least_work", 2) == "variance"


@pytest.mark.parametrize("policy", ["random", "round_robin", "shortest_queue", "least_work"])
def test_a_load_of_one_is_unstable(policy):
    assert "the load is 1;" in model(2, policy, load=1).instability()
    below = model(2, policy, load=1 - 1e-6)
    assert below.instability() is None
    assert below.relaxation() < math.inf
    assert list(below.theory(Settings(), frozenset({"wait", "number_pmf"})))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3, "shortest_queue", 4), r"choices: 4 is above servers \(3\)"),
        ((3, "random", 2), "choices: 2 has no meaning for the policy 'random'"),
        ((100, "least_work", 65), "limit of 64"),
        ((3, "fastest"), "policy: 'fastest'.*least_work"),
        ((20_000, "random"), "servers: 20000"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(mcq.InputError, match=message):
        model(*arguments)
