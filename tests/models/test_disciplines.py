"""A queue that is not served in the order of arrival."""

import math

import ciw
import numpy as np
import pytest

import mcq
from mcq.distributions import (
    Binomial,
    Deterministic,
    Discrete,
    Erlang,
    Exponential,
    Gamma,
    Geometric,
    Hyperexponential,
    LogNormal,
    Mixture,
    Normal,
    Pareto,
    PhaseType,
    Poisson,
    Sum,
    Triangular,
    Uniform,
    Weibull,
)
from mcq.distributions.tabulated import order_at_zero, tabulate
from mcq.schema.settings import Settings
from tests.support import assert_agrees, plain

UNIT, SKEWED, LATTICE = (
    Exponential(mean=1),
    LogNormal(mean=1, scv=1),
    Discrete(values=[0.5, 1, 1.5]),
)
SHORT = {"replications": 128, "length": 1 << 14}


def queue(discipline, rate, service=UNIT, **more):
    return mcq.Queue(arrival=Exponential(rate=rate), service=service, discipline=discipline, **more)


def by_events(model, gaps, sizes, initial=0):
    """(time, response, size) of each departure, from a list of all jobs present."""
    arrivals = [0.0] * initial + list(np.cumsum(gaps))
    now, jobs, departures, coming = 0.0, [], [], 0
    while coming < min(len(arrivals), len(sizes)):
        if model.discipline == "ps":
            serving = jobs
        elif model.discipline == "srpt":
            serving = sorted(jobs, key=lambda job: job["left"])[:1]
        else:
            order = (
                jobs[::-1]
                if model.discipline == "lifo"
                else sorted(jobs, key=lambda job: job["size"])
            )
            serving = sorted(order, key=lambda job: not job["started"])[: model.servers]
        rate = min(model.servers / max(len(serving), 1), 1)
        first = min(serving, key=lambda job: job["left"], default={"left": math.inf})
        leaves = now + first["left"] / rate <= arrivals[coming]
        elapsed = first["left"] / rate if leaves else arrivals[coming] - now
        now += elapsed
        for job in serving:
            job.update(left=job["left"] - elapsed * rate, started=True)
        if leaves:
            jobs = [job for job in jobs if job is not first]
            departures.append((now, now - first["came"], first["size"]))
            continue
        if len(jobs) != model.capacity:
            jobs.append(
                {"came": now, "size": sizes[coming], "left": sizes[coming], "started": False}
            )
        coming += 1
    return np.array(departures)


@pytest.mark.parametrize(
    ("model", "initial"),
    [
        (queue("ps", 1.8, SKEWED, servers=2), None),
        (queue("ps", 1.3, SKEWED, capacity=6), 3),
        (queue("srpt", 0.95, LATTICE), None),
        (queue("lifo", 3.2, SKEWED, servers=3, capacity=9), 5),
        (queue("sjf", 0.95, LATTICE), None),
    ],
    ids=["ps", "ps, bounded", "srpt", "lifo", "sjf"],
)
def test_the_kernels_against_a_list_of_jobs(model, initial):
    run = mcq.trace(model, 1500, initial=initial, metrics="response_tail").isel(replication=0)
    run = {name: values.values for name, values in run.items()}
    # The first gap is drawn before the first step. It ends when the next job after `initial` comes.
    step = np.argmax(run["used:arrival"])
    gone_at_once = run["departed"][step] * run["size"][step]
    gaps = [run["time"][: step + 1].sum() - gone_at_once, *run["draw_arrival"][run["used:arrival"]]]
    expected = by_events(model, gaps, run["draw_service"][run["used:service"]], initial or 0)
    assert not run["overflow"].any()
    assert run["lost"].any() == (model.capacity is not None)
    np.testing.assert_allclose(run["gap"][run["departed"]].cumsum()[:500], expected[:500, 0])
    # A job that is not interrupted is reported when it starts.
    reported = run["time"].cumsum() + run["size"] * (model.discipline in ("lifo", "sjf"))
    ours = np.transpose([reported, run["response"], run["size"]])[run["admitted"]]
    np.testing.assert_allclose(ours[ours[:, 0].argsort()][:500], expected[:500], atol=1e-9)


def exact(model, metric):
    found = model.theory(Settings(), frozenset([metric]))
    return next(one.value for one in found if one.metric == metric and one.is_exact)


def test_srpt_gives_the_known_values():
    responses = [exact(queue("srpt", load), "response") for load in (0.5, 0.8, 0.95)]
    assert responses == pytest.approx([1.425373, 2.352773, 5.541011], abs=2e-6)


@pytest.mark.parametrize("discipline", ["sjf", "srpt"])
def test_equal_jobs_are_served_as_in_fifo(discipline):
    assert exact(queue(discipline, 0.8, Deterministic(mean=1)), "wait") == pytest.approx(2)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (
            queue("ps", 0.7, SKEWED),
            ["number", "wait", "utilization", "departure_scv", "busy_period"],
        ),
        (
            queue("ps", 2.2, SKEWED, servers=2, capacity=6),
            ["loss", "number_pmf", "slowdown", "response_by_size"],
        ),
        (queue("srpt", 0.7, SKEWED), ["response", "wait"]),
        (queue("srpt", 0.7, SKEWED), ["slowdown", "response_by_size"]),
        (queue("sjf", 0.7, SKEWED), ["wait", "slowdown", "response_by_size", "busy_period"]),
        (
            queue("lifo", 0.7, Erlang(k=2, mean=1)),
            ["wait", "wait_tail", "service_level", "number_pmf"],
        ),
    ],
    ids=["ps", "ps, bounded", "srpt", "srpt by size", "sjf", "lifo"],
)
@pytest.mark.slow
def test_it_agrees_with_theory(model, names):
    result = plain(model, metrics=names, thresholds=[0, 3], levels=5, **SHORT)
    for name in names:
        assert_agrees(result, name, precision=0.02, floor=0.1)


@pytest.mark.slow
def test_a_horizon_agrees_with_the_forward_equations():
    names = ["number", "utilization", "throughput", "response"]
    result = plain(queue("ps", 0.8), metrics=names, horizon=6, by_time=3, replications=8192)
    for name in names[:3]:
        assert_agrees(result, name, precision=0.02)
    assert np.isfinite(result["response"]).all()
    assert "response_exact" not in result


@pytest.mark.parametrize("discipline", ["lifo", "ps"])
@pytest.mark.slow
def test_other_laws_agree_with_ciw(discipline):
    late = []
    for seed in range(8):
        ciw.seed(seed)
        shared = discipline == "ps"
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Erlang(2 * 0.7, 2)],
            service_distributions=[ciw.dists.Uniform(0.2, 1.8)],
            number_of_servers=[math.inf if shared else 1],
            service_disciplines=[ciw.disciplines.FIFO if shared else ciw.disciplines.LIFO],
        )
        simulation = ciw.Simulation(network, node_class=ciw.PSNode if shared else ciw.Node)
        simulation.simulate_until_max_time(3000)
        records = [r for r in simulation.get_all_records() if 30 < r.arrival_date < 2900]
        late.append(np.mean([r.exit_date - r.arrival_date > 2 for r in records]))
    model = mcq.Queue(
        arrival=Erlang(k=2, rate=0.7), service=Uniform(low=0.2, high=1.8), discipline=discipline
    )
    result = plain(model, metrics="response_tail", thresholds=2, replications=128, length=4096)
    se = np.std(late, ddof=1) / np.sqrt(len(late))
    assert se < 0.035 * np.mean(late)
    assert_agrees(result, "response_tail", np.mean(late), truth_se=se)


def test_heavy_tails_depend_on_the_discipline():
    names, heavy = ["response", "slowdown"], Pareto(mean=1, shape=1.8)
    assert queue("lifo", 0.5, heavy).heavy_tails(names) == dict.fromkeys(names, "mean")
    assert queue("ps", 0.5, heavy).heavy_tails(names) == dict.fromkeys(names, "variance")
    assert queue("fifo", 0.5).heavy_tails(names) == {"slowdown": "mean"}  # E[1 / size] is infinite
    assert queue("srpt", 0.5).heavy_tails(names) == {}
    assert queue("sjf", 1).instability() is not None


@pytest.mark.parametrize(
    "law",
    [
        Gamma(mean=3, scv=4),
        LogNormal(mean=1e-9, scv=0.001),
        Weibull(mean=1, shape=0.5),
        Pareto(mean=1, shape=3.5),
        Uniform(low=1, high=2),
        Normal(mean=1, sd=1),
        Triangular(low=0, mode=0, high=2),
        Triangular(low=1, mode=2, high=5),
        Hyperexponential(mean=1, scv=9),
        PhaseType(initial=[0.3, 0.7], generator=[[-2, 1], [0.5, -1]]),
        Sum(components=[Deterministic(mean=1), SKEWED]),
        Mixture(components=[LATTICE, UNIT], probabilities=[0.4, 0.6]),
        Poisson(mean=30, scale=0.1),
        Geometric(p=0.1, start=1),
        Binomial(n=7, p=0.4),
    ],
    ids=lambda law: law.dist,
)
def test_a_table_has_the_moments_of_its_law(law):
    table = tabulate(law)
    assert [table.moment(1), table.moment(2)] == pytest.approx(
        [law.mean, law.moment(2)], rel=1e-6, abs=0
    )


def test_the_order_at_zero():
    laws = (UNIT, Erlang(k=3, mean=1), Uniform(low=0, high=1), Uniform(low=1, high=2), LATTICE)
    assert list(map(order_at_zero, laws)) == [1, 3, 1, math.inf, math.inf]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"discipline": "edf"}, "'edf' is not a discipline; use one of: fifo, lifo, ps, sjf, srpt"),
        ({"discipline": "lifo", "patience": UNIT}, "does not combine with `patience`"),
        ({"discipline": "ps", "servers": {"counts": [1], "durations": 1}}, "combine with shifts"),
        ({"discipline": "SRPT", "servers": 2}, "is for one server"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(mcq.InputError, match=message):
        mcq.Queue(arrival=UNIT, service=UNIT, **given)
