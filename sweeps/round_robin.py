"""Round robin: the mean response by job size, against the exact curve and Dattatreya's line."""

import matplotlib.pyplot as plt
import numpy as np
from _study import Study

import mcq
from mcq.analytic.round_robin import ResponseCurve

study = Study(__doc__)
result = study.run("round_robin")
sizes = np.linspace(0, 12, 200)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for ax, alpha in zip(axes, result["alpha"].values, strict=True):
    curve, point = ResponseCurve(0.7, 1, alpha), result.sel(alpha=alpha)
    response = point["response_by_size"]
    ax.plot(sizes, curve.exact(sizes), label="exact")
    ax.plot(sizes, curve.line(sizes), "--", label="Dattatreya's line")
    half_width = point["response_by_size_high"] - response
    label = "simulated, at each bin's mean size"
    ax.errorbar(point["service_by_size"], response, half_width, fmt="ko", ms=3, label=label)
    ax.set(xlabel="job size", title=f"λ = 0.7, μ = 1, quantum rate α = {alpha:g}")
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("mean response")
axes[0].legend(frameon=False)
study.save(figure, "round_robin")

table = mcq.compare(result).query("metric == 'response_by_size'")
columns = ["alpha", "size", "simulated", "se", "exact", "approx", "z"]
print(table[columns].rename(columns={"size": "size up to"}).round(3).to_string(index=False))
