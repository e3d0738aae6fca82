"""The unit of time changes nothing, and no load near 1 breaks a sweep.

`test_ties.py` and `test_network_faults.py` do the same for the stations and the networks.
"""

import numpy as np
import pytest

import mcq
from mcq.distributions import Deterministic, Discrete, Exponential
from mcq.schema.grid import Grid
from mcq.schema.settings import Settings
from mcq.solver.plan import plan
from mcq.sweep.definition import Definition
from mcq.sweep.schedule import prepare

pytestmark = pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")

# Each takes a function from a mean to a law, and a load.
MODELS = {
    "parallel_servers": lambda law, load: mcq.ParallelServers(
        arrival=law(2 / load), services=[law(3), law(6)], policy="longest_idle"
    ),
    "round_robin": lambda law, load: mcq.RoundRobin(
        arrival=law(3 / load), service=law(3), quantum=law(2)
    ),
    "synchronous": lambda law, load: mcq.Synchronous(
        arrivals=[law(3 / load)] * 2, service=law(3), capacity=2
    ),
    "bulk": lambda law, load: mcq.Bulk(
        arrival=law(3 / load), service=law(6), min_batch=1, max_batch=2
    ),
    "fork_join": lambda law, load: mcq.ForkJoin(arrival=law(3 / load), service=law(3), branches=2),
    "load_balancer": lambda law, load: mcq.LoadBalancer(
        arrival=law(3 / load), service=law(6), servers=2, policy="shortest_queue"
    ),
    "multiclass": lambda law, load: mcq.Multiclass(
        classes=[{"arrival": law(6 / load), "service": law(3)}] * 2
    ),
}
WITHOUT_TIME = {
    "slotted": lambda law, load: mcq.Slotted(
        arrival_probability=0.3 * load, service_probability=0.3
    ),
    "contention": lambda law, load: mcq.Contention(queues=5, arrival_probability=0.2 * load),
    "birth_death": lambda law, load: mcq.BirthDeath(
        births=[0.3 * load], deaths=[0.3], unbounded=True
    ),
}


@pytest.mark.parametrize("kind", MODELS)
def test_the_unit_of_time_changes_nothing(kind):
    def model(unit):
        def tenths(mean):
            return Discrete(values=[0.1 * unit * (round(mean) + off) for off in (-1, 0, 1)])

        return MODELS[kind](tenths, 0.75)

    run = {"replications": 32, "length": 2000, "warmup": 0, "variance_reduction": False}
    result = mcq.run_sweep(
        model, {"unit": [1, 10, 60, 1 / 3600]}, metrics=["wait_tail", "response"], **run
    )
    for values in (result["wait_tail"], result["response"] / result["unit"]):
        np.testing.assert_allclose(values, values[[0] * 4], rtol=1e-6)
    assert (result["wait_tail"] > 0.01).all()


@pytest.mark.parametrize("family", [Exponential, Deterministic])
@pytest.mark.parametrize("kind", [*MODELS, *WITHOUT_TIME])
def test_a_load_near_one_is_planned_with_every_metric(kind, family):
    def model(load):
        return (MODELS | WITHOUT_TIME)[kind](lambda mean: family(mean=0.1 * mean), load)

    loads, metrics = [1 - 1e-9, 1, 1 + 1e-9], list(model(0.5).metrics(Settings()))
    points = prepare(Definition(model, Grid.parse({"load": loads}), Settings(metrics=metrics)))
    for point in points:
        assert not hasattr(point, "note")  # which a point has whose hints failed
        assert point.model.instability() or plan(point).steps < 1e12
    # Finite buffers bear any load, and so does the higher of two classes.
    assert kind in ("synchronous", "multiclass") or points[-1].model.instability()
