"""Le Ny and Woodside's Table 1: the throughput of a finite source around a rendezvous server."""

import matplotlib.pyplot as plt
from _study import Study

import mcq
from mcq.io.tables import aligned, to_digits
from mcq.models.finite_source.cases import TABLE_1

study = Study(__doc__)
result = study.run("rendezvous_table1")

rows = []
notes: list[str] = []
for pair in zip(TABLE_1.printed[::2], TABLE_1.printed[1::2], strict=True):
    point = result.sel(pair[0].at)
    row = [f"{value:g}" for value in pair[0].at.values()]
    for printed in pair:
        mark = ""
        if printed.misprint:
            notes.append(f"[{len(notes) + 1}] {printed.misprint}")
            mark = f"[{len(notes)}] "
        row += [mark + to_digits(printed.value, 5 * printed.within)]
        row += [f"{float(point[f'throughput_{printed.of}']):.6f}"]
    value, high = float(point["throughput"]), float(point["throughput_high"])
    rows.append([*row, f"{value:.5f} ± {high - value:.5f}"])
header = ["α", "think rate", "printed", "exact", "printed", "M/M/1//N", "simulated"]
print(aligned(header, rows), "", *notes, sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
mcq.plot.curves(result.sel(think_rate=0.01), "throughput", "alpha", log=False, ax=left)
left.set_title("Think rate 0.01, as in Le Ny and Woodside's Figure 8")
error = 100 * (result["throughput_approx"] / result["throughput_exact"] - 1)
for rate in (0.01, 0.05, 0.1):
    right.plot(result["alpha"], error.sel(think_rate=rate), "o-", label=f"think rate {rate:g}")
right.set(xlabel="α", ylabel="error in throughput, %", title="M/M/1//N against the exact chain")
right.spines[["top", "right"]].set_visible(False)
right.legend(frameon=False)
study.save(figure, "rendezvous_table1")
