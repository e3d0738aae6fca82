import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import mcq
from mcq.models.base import Setup
from mcq.models.parts.jumps import alias_tables
from tests.support import assert_agrees, plain

FIGURES = ["number", "number_pmf", "utilization", "throughput", "response"]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 40))
def test_alias_tables_keep_every_probability(seed, count):
    rng = np.random.default_rng(seed)
    moves = rng.choice([0, 0, 1e-9, 1e-3, 1, 1, 2.7], (count, count)) + np.eye(count)
    tables = alias_tables(sparse.csr_array(moves))
    thresholds, changes = tables["thresholds"].values, tables["changes"].values
    column = np.uint64(2**64 // thresholds.shape[1])
    found, rows = np.zeros_like(moves), np.arange(count)[:, None]
    for side, words in enumerate((thresholds, column - thresholds)):
        np.add.at(found, (rows, rows + changes[..., side]), words / 2.0**64)
    np.testing.assert_allclose(found, moves / moves.sum(axis=1, keepdims=True), rtol=1e-7)


def test_the_kernel_matches_a_loop():
    births, deaths = [2, 1.5, 1.8], [1, 3, 2]
    model = mcq.BirthDeath(births=births, deaths=deaths, unbounded=True)
    seen = mcq.trace(model, 500, metrics=["departure_scv"], initial=9).isel(replication=0)
    tables = model.params(Setup(None))
    state, since, rows = 9, 0, []
    for word, stay in zip(
        *(seen[f"draw_{n}"].values.tolist() for n in ("choice", "stay")), strict=True
    ):
        time = stay / (births[min(state, 2)] + (deaths[min(state - 1, 2)] if state else 0))
        cell, rest = (min(state, 3), word >> 63), word % 2**63
        change = tables["changes"].values[cell][int(rest >= tables["thresholds"].values[cell])]
        since += time
        rows.append((state, time, since * (change < 0)))
        state, since = state + change, since * (change > 0)
    assert {0, 9} <= set(seen["number"].values.tolist())
    np.testing.assert_allclose(np.transpose([seen[n] for n in ("number", "time", "gap")]), rows)


def test_an_unbounded_chain_agrees_with_theory_in_any_unit():
    def model(unit):
        births, deaths = np.array([1, 3, 1.4]) * unit, np.array([1, 2, 2]) * unit
        return mcq.BirthDeath(births=births, deaths=deaths, unbounded=True)

    metrics = [*FIGURES, "departure_scv"]
    result = plain(model, {"unit": [1e-9, 1, 1e9]}, metrics=metrics, levels=20)
    # The steps alternate between odd and even states, which sampling must not notice.
    assert_agrees(result, "number_pmf", floor=0.1)
    for metric in set(metrics) - {"number_pmf"}:
        assert_agrees(result, metric)


def test_a_periodic_chain_gives_its_shares_of_time():
    cycle = mcq.MarkovChain(probabilities=np.roll(np.eye(21), 1, axis=1))
    result = plain(cycle, length=1000)
    assert "period 21" in result["number_exact"].attrs["method"]
    assert_agrees(result, "number")
    assert_agrees(result, "number_pmf", floor=0.1, precision=0.05)


def test_a_chain_of_a_thousand_states():
    rates = sparse.random_array((1000, 1000), density=0.02, rng=1) + sparse.eye_array(1000, k=-1)
    rates = rates.toarray() * (1 - np.eye(1000))
    result = plain(mcq.MarkovChain(rates=rates), metrics=FIGURES, length=65536, replications=1024)
    for metric in FIGURES:
        assert_agrees(result, metric, floor=0.01)


@pytest.mark.parametrize("field", ["rates", "probabilities"])
def test_a_reducible_chain_runs_in_time_only(field):
    stay = float(field == "probabilities")
    model = mcq.MarkovChain(**{field: [[stay, 0, 0], [0.1, 0.7 * stay, 0.2], [0, 0, stay]]})
    result = plain(model, times=[0, 1, 2.5, 200], initial=1)
    assert_agrees(result, "number_pmf", floor=1)
    np.testing.assert_allclose(result["number_pmf_exact"][-1], [1 / 3, 0, 2 / 3], atol=1e-12)
    named = rf"{field}: .*reducible.*\{{0\}} \(closed\), \{{2\}} \(closed\), \{{1\}} \(transient\)"
    with pytest.raises(mcq.InputError, match=named):
        mcq.simulate(model)


def test_the_classes_of_unbounded_chains():
    def named(births, deaths):
        return list(
            map(str, mcq.BirthDeath(births=births, deaths=deaths, unbounded=True).classes())
        )

    assert named([0, 1], [1, 2]) == ["{0} (closed)", "{1, 2 and on} (transient)"]
    assert named([1], [0]) == ["{0} (transient)", "{1} (transient)"]
    assert "not below" in mcq.BirthDeath(births=[1], deaths=[1], unbounded=True).instability()


def test_a_rare_but_long_visit_counts_in_the_relaxation_time():
    assert mcq.MarkovChain(rates=[[0, 1, 0], [1, 0, 1e-9], [0, 1e-9, 0]]).relaxation() > 1e8


def test_a_changed_copy_is_solved_anew():
    model = mcq.MarkovChain(rates=[[-1, 1], [1, -1]])
    assert model == mcq.MarkovChain(rates=sparse.csr_array([[-1, 1], [1, -1]]))
    assert len(model.model_copy(update={"rates": ((0, 1), (0, 0))}).classes()) == 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "either"),
        ({"rates": [[0]], "probabilities": [[1]]}, "either"),
        ({"rates": []}, "rates: has 0 entries"),
        ({"rates": [[0, 1], [1]]}, r"rates\[1\]: has 1 entries, but there are 2 rows"),
        ({"rates": [[0, -1], [1, 0]]}, r"rates\[0\]\[1\]: -1"),
        ({"rates": [[0, np.nan], [1, 0]]}, r"rates\[0\]\[1\]: nan"),
        ({"rates": [[0.5, 0.5], [1, 0]]}, "diagonal.*probabilities"),
        ({"probabilities": [[0.5, 0.6], [1, 0]]}, r"probabilities\[0\]: sums to 1.1"),
        ({"probabilities": [[0, 1], [0.333, 0.666]]}, r"probabilities\[1\]: sums to 0.999"),
        ({"rates": sparse.eye_array(10**6)}, "over the limit of 4,000"),
        ({"births": [1, 1], "deaths": [1]}, "deaths: has 1 entries"),
        ({"births": [-1], "deaths": [1]}, r"births\[0\]: -1"),
        ({"births": [1, 0.6], "deaths": [0.5, 1], "time": "discrete"}, "state 1 .* 1.1"),
        ({"births": [1, 0], "deaths": [1, 1]}, r"births: .*\{0, 1\} \(closed\), \{2\} \(trans"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(mcq.InputError, match=message):
        mcq.simulate((mcq.BirthDeath if "births" in given else mcq.MarkovChain)(**given))


def test_a_start_outside_the_chain_is_refused():
    with pytest.raises(mcq.InputError, match="initial: 2 is not a state"):
        mcq.simulate(mcq.BirthDeath(births=[1], deaths=[1]), times=[1], initial=2)
