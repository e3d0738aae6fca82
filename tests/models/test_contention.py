from collections import deque

import numpy as np
import pytest

import mcq
from mcq.analytic import contention
from mcq.models.contention.kernel import arrival_table
from mcq.schema.settings import Settings
from tests.support import assert_agrees, plain


def system(queues=3, capacity=3, p=0.15, access="aloha"):
    return mcq.Contention(queues=queues, capacity=capacity, arrival_probability=p, access=access)


def uniforms(words, count):
    if len(words) == count:
        return [(word >> 1) / 2**63 for word in words]
    return [(word >> 32) / 2**32 for word in words] + [word % 2**32 / 2**32 for word in words]


def arrivals_of(words, chance):
    table = arrival_table(chance).values.tolist()
    for rest, column in (divmod(word, 1024) for word in words):
        threshold, other = divmod(table[column], 1024)
        yield from ((column if rest < threshold else other) >> i & 1 for i in range(10))


@pytest.mark.parametrize("chance", [0, 1e-9, 0.05, 0.5, 1 - 1e-9, 1])
def test_the_arrival_table_gives_independent_trials(chance):
    thresholds, others = np.divmod(arrival_table(chance).values[:-1], 1024)
    found = (thresholds + np.bincount(others.astype(int), 2**54 - thresholds, 1024)) / 2.0**64
    sizes = np.array([i.bit_count() for i in range(1024)])
    known = chance**sizes * (1 - chance) ** (10 - sizes)
    np.testing.assert_allclose(found, known, rtol=1e-9, atol=2e-19)


@pytest.mark.parametrize(
    ("model", "listed"),
    [
        (system(), False),
        (system(32, 2, 0.03), False),
        (system(2, 4, 0.4, (1e-9, 0.45)), False),
        (system(), True),
        (system(40, None, 0.02, "fair"), True),
    ],
)
def test_the_kernels_match_a_loop_over_jobs(model, listed):
    metrics = ["departure_scv", *["response_tail"] * listed]
    seen = mcq.trace(model, 500, metrics=metrics).isel(replication=0)
    count, access = model.queues, model.access
    access = getattr(contention, access)(count) if isinstance(access, str) else access
    queues, latest, rows = [deque() for _ in range(count)], -1, []
    draws = zip(*(seen[f"draw_{n}"].values.tolist() for n in ("arrivals", "trials")), strict=True)
    for slot, (first, second) in enumerate(draws):
        use, choice = uniforms(second, 2)
        arrivals = list(arrivals_of(first, model.arrival_probability))[:count]
        if not listed:
            queues.sort(key=len, reverse=True)
        active, lengths = [jobs for jobs in queues if jobs], [len(jobs) for jobs in queues]
        lost = response = gap = 0
        for jobs, arrives in zip(queues, arrivals, strict=True):
            if arrives and len(jobs) == model.capacity:
                lost += 1
            elif arrives:
                jobs.append(slot)
        if active and use < len(active) * access[len(active) - 1]:
            winner = active[int(choice * len(active))]
            response = (slot - winner.popleft()) * (winner is queues[0])
            gap, latest = slot - latest, slot
        rows.append((sum(lengths), len(active), lengths[int(choice * count)], lost, gap, response))
    names = ["jobs", "active", "length", "lost", "gap", *["response"] * listed]
    found = np.transpose([seen[name] for name in names])
    np.testing.assert_array_equal(found, np.array(rows)[:, : len(names)])


@pytest.mark.parametrize("reduce", [False, True])
def test_simulation_follows_the_exact_chain_and_not_the_approximation(reduce):
    metrics = ["throughput", "number", "active", "response", "loss", "number_pmf"]
    result = mcq.simulate(system(10, 3, 0.05), metrics=metrics, variance_reduction=reduce)
    for metric in metrics:
        assert_agrees(result, metric)
    assert result["response_approx"] - result["response"] > 4 * result["response_se"]


def test_long_queues_in_time_from_unequal_lengths():
    metrics = ["number", "active", "number_pmf"]
    result = plain(system(2, 9, 0.2), times=[0, 4, 30], initial=[7, 0], metrics=metrics)
    assert result["number"].sel(time=0) == 3.5
    for metric in metrics:
        assert_agrees(result, metric, floor=1, precision=0.02)


def test_the_tail_of_the_response_sums_to_littles_mean():
    metrics = ["response", "response_tail"]
    result = plain(system(2, 2, 0.4, "fair"), metrics=metrics, thresholds=range(30), length=4096)
    spread = result["response_tail_se"].sum()  # an upper bound on the sum's standard error
    assert abs(result["response_tail"].sum() - result["response_exact"]) < 4 * spread < 0.02


def test_past_the_size_limit_the_simulation_still_runs():
    with pytest.warns(mcq.McqWarning, match="over the limit of 6,000 states"):
        result = plain(system(40, 3, 0.01, "fair"), metrics=["response"], length=2048)
    assert "response_exact" not in result
    assert_agrees(result, "response", contention.unbounded(contention.fair(40), 0.01)["response"])
    assert result["response_approx"].item() == pytest.approx(result["response"].item(), rel=0.01)


def test_an_iteration_that_fails_leaves_a_note_and_no_number(monkeypatch):
    monkeypatch.setitem(contention.tagged_queue.__kwdefaults__, "iterations", 2)
    *values, note = system().theory(Settings(), frozenset(["number"]))
    assert "did not converge" in note
    assert values and all(value.is_exact for value in values)


def test_stability():
    assert system(10, None, 0.038).instability() is None
    assert "only 0.38742 leave" in system(10, None, 0.039).instability()
    assert "none is ever served" in system(2, access=[1, 0]).instability()


def test_a_rule_that_jams_gets_a_long_warm_up():
    assert system(3, 3, 0.01, (1, 0.5, 1e-4)).relaxation() > 1e5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"access": [1, 0.5]}, "access: has 2 entries for 3 queues"),
        ({"access": [1, 0.5, 0.4]}, r"access\[2\]: 0.4 .* adds up to 1.2"),
        ({"access": [1, -0.5, 0.1]}, r"access\[1\]: -0.5"),
        ({"access": "random"}, "access: 'random'.*aloha"),
        ({"queues": 0}, "queues: 0"),
        ({"queues": 10**6}, "queues: 1000000"),
        ({"p": 2}, "arrival_probability: 2"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(mcq.InputError, match=message):
        system(**given)
