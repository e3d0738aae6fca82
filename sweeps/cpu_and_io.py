"""Dattatreya's closing example: jobs that share a CPU and an I/O device, by three methods."""

import matplotlib.pyplot as plt
from _study import Study

import mcq
from mcq.analytic import networks
from mcq.io.tables import aligned

IO = 1

study = Study(__doc__)
result = study.run("cpu_and_io")

nodes = [networks.Node(mean=1), networks.Node(mean=10)]
visits = networks.visit_ratios([[0.7, 0.3], [1.0, 0.0]], reference=IO)
rows = []
for jobs in result["jobs"].values.tolist():
    point = result.sel(jobs=jobs)
    rates = [
        solve(jobs, visits, nodes).throughput[IO] for solve in (networks.mva, networks.convolution)
    ]
    half = (point["cycle_time_high"] - point["cycle_time"]).item()
    rows.append(
        [
            str(jobs),
            f"{point['cycle_time'].item():.3f} ± {half:.3f}",
            *(f"{jobs / rate:.3f}" for rate in rates),
            f"{rates[0]:.7f}",
        ]
    )
print(aligned(("jobs", "response (ms)", "MVA", "convolution", "jobs per ms"), rows, ()))
print(f"The bottleneck is station {networks.bottleneck(visits, nodes)}. Dattatreya takes 4 jobs.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
mcq.plot.curves(result, "cycle_time", x="jobs", ax=left).set_ylabel("response time (ms)")
mcq.plot.curves(result, "utilization", x="jobs", hue="station", ax=right)
right.set_title("station 0 is the CPU, station 1 the I/O device", fontsize="medium")
study.save(figure, "cpu_and_io")
