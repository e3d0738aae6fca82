"""Networks and polling on inputs that invite a wrong answer: regimes, ties and a load of 1."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mcq
from mcq.models.base import Setup
from mcq.models.parts.network.regimes import regimes_of
from mcq.schema.settings import Settings
from mcq.solver.theory import predictions
from tests.models.test_networks import at, exp, fixed, gamma, ring, theory
from tests.support import assert_agrees, plain

pytestmark = pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")
UNITS = [1, 10, 60, 1 / 3600]


def terminals(cpu, speeds, jobs=100):
    stations = [at(exp(100), servers=math.inf), at(cpu, speeds=speeds)]
    return mcq.ClosedNetwork(population=jobs, stations=stations, routing=ring(2))


THRASHING = [3] * 40 + [0.25]


@pytest.mark.usefixtures("quick_compiles")
def test_a_cpu_that_thrashes_is_run_from_both_regimes_and_is_not_ok():
    model = terminals(exp(1), THRASHING)
    result = mcq.simulate(model, metrics=["number"], length=2048)
    assert result["status"].item() == "not_converged"
    assert "station 1 has two regimes, near 0 and near 7" in result["note"].item()
    # Half stay near 0 and half near 75, whose completions take four times as long.
    assert 50 < result["number"][1] < 68


@pytest.mark.parametrize("run", [{}, {"warmup": 10**5, "length": 10**5}])
def test_two_regimes_are_doubted_without_an_exact_value(run):
    trough = at(gamma(1, 0.5), speeds=[3] * 30 + [0.3] * 30 + [3], arrival=exp(1))
    full = at(gamma(1, 0.5), speeds=THRASHING, arrival=exp(1), capacity=80)
    models = [mcq.OpenNetwork(stations=[each], routing=[[0]]) for each in (trough, full)]
    for model in (terminals(gamma(1, 0.5), THRASHING), *models):
        assert "two regimes" in next(iter(model.doubts(Settings(**run))))
        assert not list(model.doubts(Settings(times=[1])))
    assert not list(terminals(exp(1), [1, 1.5, 2, 1.9]).doubts(Settings(**run)))


def test_regimes_that_a_run_can_mix_are_averaged():
    model = terminals(exp(1), [3] * 4 + [0.55] * 35 + [3])
    assert model.kernel(Setup(("number",))).two_starts
    assert_agrees(mcq.simulate(model, metrics=["number"]), "number", precision=0.02)


@pytest.mark.parametrize("deaths", [[1.1] * 60, [3] * 8 + [0.4] * 9 + [3] * 9, [1] * 50 + [99]])
def test_the_settling_time_is_near_the_chains_own(deaths):
    generator = np.diag(np.ones(len(deaths)), 1) + np.diag(deaths, -1)
    gap = np.sort(np.linalg.eigvals(np.diag(generator.sum(1)) - generator).real)[1]
    assert 0.4 < regimes_of(0, np.ones(len(deaths)), np.array(deaths), 1).settling * gap < 4


def delays(first, second):
    stations = [at(first, servers=math.inf), at(second, servers=math.inf)]
    return mcq.ClosedNetwork(population=6, stations=stations, routing=ring(2))


@pytest.mark.parametrize("law", [fixed(1), {"dist": "discrete", "values": [1, 4]}])
def test_jobs_that_stay_in_step_have_exact_means_but_no_exact_law(law):
    found = list(delays(law, fixed(2)).theory(Settings(), frozenset({"number_pmf"})))
    assert "stay in step" in found[0]
    values = {each.metric: each.value for each in found[1:]}
    assert "number_pmf" not in values
    assert values["number"][1] == pytest.approx(12 / values["cycle_time"])
    assert values["cycle_time"] in (3, 4.5)
    assert "number_pmf" in theory(delays(law, exp(2)), "number_pmf")


def test_jobs_that_are_slow_to_spread_out_lengthen_the_run_or_are_doubted():
    def model(width):
        return delays({"dist": "uniform", "low": 1 - width, "high": 1 + width}, fixed(2))

    assert model(0.01).relaxation() > 1e5
    laws = Settings(metrics=["number_pmf"])
    assert not list(model(0.01).doubts(laws))
    assert "stay bunched" in next(iter(model(1e-4).doubts(laws)))
    assert not list(model(1e-4).doubts(Settings(metrics=["number"])))


def test_a_tiny_exit_is_an_exit():
    model = mcq.OpenNetwork(stations=[at(exp(1), arrival=exp(1e7))], routing=[[1 - 9e-7]])
    assert model.flows[0] == pytest.approx(1 / 9)
    thirds = [[0.1, 0.2, 0.7], [0.7, 0.2, 0.1], [1 / 3] * 3]
    with pytest.raises(mcq.InputError, match="no way out"):
        mcq.OpenNetwork(stations=[at(exp(1), arrival=exp(9))] * 3, routing=thirds)


def atoms(unit, *values):
    return {"dist": "discrete", "values": [value / 10 * unit for value in values]}


def open_on_a_lattice(unit):
    stations = [
        at(atoms(unit, 1, 2, 3), arrival=fixed(0.7 * unit), capacity=2),
        at(atoms(unit, 3, 7), arrival=fixed(0.9 * unit), servers=2, capacity=2),
    ]
    return mcq.OpenNetwork(stations=stations, routing=[[0.2, 0.6], [0.3, 0]])


def closed_on_a_lattice(unit):
    stations = [at(atoms(unit, 1, 2, 3)), at(atoms(unit, 3, 7), servers=2)]
    return mcq.ClosedNetwork(population=3, stations=stations, routing=[[0.2, 0.8], [0.7, 0.3]])


def polling_on_a_lattice(unit, walk=0.1):
    walk = {"switchover": fixed(walk * unit)}
    return mcq.Polling(
        queues=[
            {"arrival": fixed(0.7 * unit), "service": atoms(unit, 1, 2, 3), **walk},
            {"arrival": fixed(0.9 * unit), "service": atoms(unit, 1, 4), "discipline": "gated"},
            {"arrival": atoms(unit, 3, 11), "service": fixed(0.1 * unit), **walk},
        ]
    )


@pytest.mark.parametrize(
    ("model", "shares"),
    [
        (open_on_a_lattice, ["loss"]),
        (closed_on_a_lattice, []),
        (polling_on_a_lattice, []),
        (lambda unit: polling_on_a_lattice(unit, 0), []),
    ],
    ids=["open", "closed", "polling", "polling without switchovers"],
)
@pytest.mark.slow
def test_the_unit_of_time_changes_nothing(model, shares):
    """On equal draws, and for long enough that residues of rounding could add up."""
    metrics = ["wait", "wait_tail", "number", *shares]
    run = {"replications": 8, "length": 150_000, "warmup": 256, "common_random_numbers": True}
    result = plain(model, {"unit": UNITS}, metrics=metrics, **run)
    result["wait"] = result["wait"] / result["unit"]
    for name in metrics:
        assert_allclose(result[name], [result[name][0]] * len(UNITS), rtol=1e-7, err_msg=name)


def open_at(load, law):
    stations = [at(law(2.1 * load), servers=3, arrival=law(0.7)), at(law(0.1))]
    return mcq.OpenNetwork(stations=stations, routing=[[0, 1], [0, 0]])


def polling_at(load, law):
    return mcq.Polling(queues=[{"arrival": law(2.1), "service": law(0.7 * load)}] * 3)


def balanced(load, law):
    stations = [at(law(2.1 * load), servers=3), at(law(0.7))]
    return mcq.ClosedNetwork(population=4, stations=stations, routing=ring(2))


@pytest.mark.parametrize("law", [exp, fixed])
@pytest.mark.parametrize("load", [1 - 1e-9, 1, 1 + 1e-9])
@pytest.mark.parametrize("build", [open_at, polling_at, balanced])
def test_a_load_near_one_is_planned_with_every_metric(build, load, law):
    model = build(load, law)
    stable = build is balanced or load < 1 or (load == 1 and law is fixed)
    assert (model.instability() is None) == stable
    names = tuple(model.metrics(Settings()))
    setup = Setup(names)
    assert model.kernel(setup)
    assert model.params(setup)
    assert 0 < model.longest_stay() * model.step_cost(setup) * model.pace() < math.inf
    assert not model.heavy_tails(names)
    found = list(predictions(model, Settings(), frozenset(names)))
    assert bool(found) == (stable and (build, law) != (balanced, fixed))
    assert not stable or 0 < model.relaxation() < math.inf


@pytest.mark.usefixtures("quick_compiles")
def test_clockwork_at_a_load_of_one_has_no_wait():
    result = mcq.simulate(open_at(1, fixed), metrics=["wait", "wait_tail"], length=4096)
    assert result["status"].item() == "ok"
    assert not result["wait"].any()
    assert not result["wait_tail"].any()
