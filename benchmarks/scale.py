"""Large sweeps, memory, and the cost of a cluster's tasks."""

import time
from pathlib import Path
from typing import Any

import numpy as np

import mcq
from benchmarks.harness import Command, mcq_run
from mcq.io.tables import aligned
from mcq.schema.grid import Grid
from mcq.schema.settings import Settings
from mcq.sweep.connection import connect
from mcq.sweep.definition import Definition
from mcq.sweep.schedule import prepare, schedule
from mcq.sweep.worker import pack

_MODEL = {
    "kind": "queue",
    "arrival": {"dist": "exponential", "rate": "rho * mu"},
    "service": {"dist": "exponential", "rate": "mu"},
}


def _config(
    rows: int, columns: int, replications: int = 64, length: int = 30_000, more: str = ""
) -> str:
    return (
        '[model]\nkind = "queue"\narrival = { dist = "exponential", rate = "rho * mu" }\n'
        'service = { dist = "exponential", rate = "mu" }\n'
        f"[grid]\nrho = {{ start = 0.9, stop = 0.1, num = {rows} }}\nmu = {{ start = 1, stop = 2, num = {columns} }}\n"
        f'[run]\nmetrics = ["wait"]\nvariance_reduction = false\n'
        f"replications = {replications}\nlength = {length}\n{more}\n"
    )


def _whole(run: Command) -> float:
    """Measured customers per second of the whole command."""
    return float((run.result["length"] * run.result["replications"]).sum()) / run.seconds


def sweeps() -> None:
    runs = {
        "one point, 2e9 customers": mcq_run(_config(1, 1, 1024, 2_000_000)),
        "one point, 2e10 customers": mcq_run(_config(1, 1, 1024, 20_000_000)),
        "100 x 100": mcq_run(_config(100, 100)),
        "100 x 100, independent streams": mcq_run(
            _config(100, 100, more="common_random_numbers = false")
        ),
        "1000 x 100": mcq_run(_config(1000, 100)),
        "the demo": mcq_run((Path(__file__).parent.parent / "configs" / "demo.toml").read_text()),
    }
    single = runs["one point, 2e10 customers"].speed
    rows = [
        [
            name,
            f"{run.seconds:.1f}",
            f"{_whole(run) / 1e6:.0f}",
            f"{_whole(run) / single:.0%}",
            f"{run.peak_mib:.0f}",
        ]
        for name, run in runs.items()
    ]
    print(f"Whole commands. One point runs at {single / 1e6:.0f} M/s, start-up and compile apart.")
    print(aligned(["sweep", "seconds", "M/s", "of one point's", "peak MiB"], rows, ["sweep"]))
    print(
        f"Ten times the points take {runs['1000 x 100'].seconds / runs['100 x 100'].seconds:.1f} times as long.\n"
    )


def cluster(tasks: int = 200) -> None:
    """A real batch travels each way, but is not computed: what is left is the overhead."""
    from mcq.engine.tiles import Machine
    from mcq.solver.solve import solve

    grid = {"rho": np.linspace(0.1, 0.9, 40), "mu": np.linspace(1, 2, 40)}
    settings: dict[str, Any] = {"metrics": "wait", "replications": 64, "length": 30_000}
    definition = Definition(_MODEL, Grid.parse(grid), Settings.model_validate(settings))
    batch = max(schedule(definition, prepare(definition), ())[1], key=lambda batch: batch.work)
    with Machine("cpu", threads=1) as machine:
        rows = solve(batch, machine)
        began = time.perf_counter()
        solve(batch, machine)
        task_seconds = time.perf_counter() - began
    with connect("local") as client:
        here, there = (
            mcq.run_sweep(_MODEL, grid, **settings),
            mcq.run_sweep(_MODEL, grid, client=client, **settings),
        )
        worst = max(float(abs(there[name] / here[name] - 1).max()) for name in ("wait", "wait_se"))
        stored = client.scatter([rows], broadcast=True)[0]
        began = time.process_time()  # the client and the scheduler share this process
        client.gather(
            [
                client.submit(lambda batch, rows: rows, pack(batch), stored, pure=False)
                for _ in range(tasks)
            ]
        )
        overhead = (time.process_time() - began) / tasks
    print(
        f"A task of {len(batch.points)} points keeps a core busy for {task_seconds:.2f} s, and costs the client "
        f"and the scheduler {overhead * 1e3:.1f} ms: they become the limit at about {task_seconds / overhead:.0f} "
        f"one-core workers.\nResults on the cluster differ from local ones by at most a relative {worst:.0e}."
    )


if __name__ == "__main__":
    sweeps()
    cluster()
