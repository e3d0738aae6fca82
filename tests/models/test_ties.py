"""At a station, the unit of time changes nothing, and a load of 1 is a load of 1."""

from decimal import Decimal, localcontext
from math import comb, prod

import numpy as np
import pytest

import mcq
from mcq.analytic import finite_source
from mcq.distributions import Deterministic, Discrete, Exponential, LogNormal
from mcq.schema.settings import Settings
from mcq.solver.theory import predictions
from tests.support import assert_agrees, plain

pytestmark = pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")
UNITS = {"unit": [1, 0.1, 60, 1 / 3600]}
SHORT = {"replications": 32, "length": 2048, "warmup": 512}


def lattice(unit, *values):
    if len(values) == 1:
        return Deterministic(mean=values[0] * unit)
    return Discrete(values=[value * unit for value in values])


def on_a_lattice(kind, unit):
    def law(*values):
        return lattice(unit, *values)

    gaps, services = law(1, 2, 3, 4), law(1, 2, 3)
    phases = {"phase1": law(1, 2), "phase2": law(0, 1)}
    pools = [{"service": law(3, 5), "servers": 2, "capacity": 3}, {"service": law(2)}]
    return {
        "one server": lambda: mcq.Queue(arrival=gaps, service=services),
        "tables": lambda: mcq.Queue(arrival=gaps, service=law(70, 100), servers=34, capacity=41),
        "rendezvous": lambda: mcq.Rendezvous(arrival=gaps, **phases),
        "vacations": lambda: mcq.Rendezvous(arrival=gaps, **phases, vacation=law(1, 3)),
        "chain": lambda: mcq.Tandem(arrival=gaps, stations=[{"service": services}, phases]),
        "pools": lambda: mcq.Tandem(arrival=gaps, stations=pools),
        "source": lambda: mcq.FiniteSource(population=5, think=law(3, 7), station=pools[0]),
    }[kind]()


@pytest.mark.parametrize(
    "kind", ["one server", "tables", "rendezvous", "vacations", "chain", "pools", "source"]
)
@pytest.mark.slow
def test_the_unit_of_time_changes_nothing(kind):
    names = ["wait_tail", "number", "utilization"]
    result = plain(lambda unit: on_a_lattice(kind, unit), UNITS, metrics=names, **SHORT)
    assert (result["wait_tail"] > 0.01).all()
    for name in names:
        np.testing.assert_allclose(result[name], result[name][[0] * 4], rtol=1e-9, err_msg=name)


def test_the_chance_of_waiting_in_tenths():
    assert_agrees(plain(on_a_lattice("one server", 0.1), metrics="wait_tail"), "wait_tail", 0.48499)


@pytest.mark.parametrize("kind", ["queue", "bounded", "rendezvous", "tandem", "finite_source"])
def test_nobody_waits_in_clockwork_at_a_load_of_one(kind):
    def model(unit):
        gap, three = lattice(unit, 0.7), {"service": lattice(unit, 2.1), "servers": 3}
        phases = {"phase1": lattice(unit, 0.3), "phase2": lattice(unit, 0.4)}
        return {
            "queue": lambda: mcq.Queue(arrival=gap, **three),
            "bounded": lambda: mcq.Queue(arrival=gap, **three, capacity=3),
            "rendezvous": lambda: mcq.Rendezvous(arrival=gap, **phases),
            "tandem": lambda: mcq.Tandem(arrival=gap, stations=[three, phases]),
            "finite_source": lambda: mcq.FiniteSource(
                population=4, think=lattice(unit, 2.1), station={"service": gap}
            ),
        }[kind]()

    result = plain(model, UNITS, metrics=["wait", "wait_tail", "utilization"], **SHORT)
    assert (result["status"] == "ok").all(), result["note"].values
    assert (result["wait"] == 0).all()
    assert (result["wait_tail"] == 0).all()
    np.testing.assert_allclose(result["utilization"], 1)


@pytest.mark.parametrize(
    "service", [Exponential(mean=3), Deterministic(mean=3), LogNormal(mean=3, scv=2)]
)
@pytest.mark.parametrize("load", [1 - 1e-6, 1 - 1e-15, 1, 1 + 1e-15, 1 + 1e-6])
def test_every_hint_and_formula_bears_a_load_of_one(service, load):
    one, ten = Exponential(rate=load / 3), Exponential(rate=load * 100 / 30)
    phases = {"phase1": service, "phase2": Deterministic(mean=0)}
    models = [
        mcq.Queue(arrival=one, service=service),
        mcq.Queue(arrival=ten, service=service, servers=10),
        mcq.Rendezvous(arrival=one, **phases),
        mcq.Rendezvous(arrival=one, **phases, vacation=service),
        mcq.Tandem(arrival=ten, stations=[{"service": service, "servers": 10}] * 2),
    ]
    for model in models:
        assert (model.instability() is None) == (load < 1 - 1e-9)
    models.append(mcq.Queue(arrival=ten, service=service, servers=10, capacity=20))
    for model in models:
        assert np.isfinite([model.relaxation(), model.longest_stay(), model.levels() or 1]).all()
        wanted = frozenset(
            name for name in model.metrics(Settings()) if service.memoryless or "_" not in name
        )
        assert model.heavy_tails(wanted).keys() <= {"slowdown", "slowdown_by_size"}
        for found in predictions(model, Settings(), wanted):
            assert (
                isinstance(found, str)
                or not np.isinf(found.value).any()
                or "slowdown" in found.metric
            )


def test_a_load_of_one_takes_no_other_point_with_it():
    def model(agents):
        return mcq.Queue(
            arrival=Exponential(rate=100 / 30), service=Exponential(mean=3), servers=agents
        )

    result = plain(model, {"agents": [10, 13, 14]}, metrics="wait_tail", thresholds=20 / 60)
    assert result["status"].values.tolist() == ["unstable", "ok", "ok"]
    assert_agrees(result.sel(agents=[13, 14]), "wait_tail", [[0.20441], [0.11165]])


@pytest.mark.parametrize("think", [10, 150, 250, 1e4, 1e7, 1e13])
def test_the_wait_of_a_finite_source_keeps_its_digits_at_light_load(think):
    with localcontext(prec=80):
        rate = 1 / Decimal(think)
        served = sum(
            comb(9, k) * prod((j * rate).exp() - 1 for j in range(1, k + 1)) for k in range(10)
        )
        constant = float(9 - (1 - 1 / served) / rate)
    found = finite_source.general_service(10, 1 / think, Deterministic(mean=1))
    assert found.wait == pytest.approx(constant, rel=1e-8, abs=0)
    chain = finite_source.markovian(10, 1 / think, 1)
    general = finite_source.general_service(10, 1 / think, Exponential(mean=1))
    assert chain.wait == pytest.approx(general.wait, rel=1e-6, abs=0)
    assert chain.wait > 0
