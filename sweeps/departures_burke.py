"""Burke's theorem as a control: every statistic of M/M/1's departures is that of Poisson's."""

import matplotlib.pyplot as plt
from _study import Study

import mcq
from mcq.distributions import Exponential


def main() -> None:
    study = Study(__doc__)
    result = study.run("departures_burke")
    rows = mcq.compare(result)
    rows["covered"] = (rows["low"] <= rows["exact"]) & (rows["exact"] <= rows["high"])
    table = rows.groupby("metric", sort=False).agg(
        values=("z", "size"), covered=("covered", "sum"), largest_z=("z", lambda z: z.abs().max())
    )
    print(table.round(2).to_string())

    figure, axes = plt.subplots(2, 3, figsize=(12, 9), layout="constrained")
    mcq.plot.interdeparture(result, ax=axes[0, 0])
    mcq.plot.autocorrelation(result, ax=axes[0, 1])
    mcq.plot.poisson_distance(result, ax=axes[0, 2])
    mcq.plot.dispersion(result, "intervals", ax=axes[1, 0])
    mcq.plot.dispersion(result, "counts", ax=axes[1, 1])
    busiest = mcq.Queue(
        arrival=Exponential(rate=result["rho"].max().item()), service=Exponential(mean=1)
    )
    mcq.plot.departure_paths(mcq.departure_times(busiest, seed=1), ax=axes[1, 2])
    study.save(figure, "departures_burke")


if __name__ == "__main__":
    main()
