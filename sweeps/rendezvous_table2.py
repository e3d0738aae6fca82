"""Le Ny and Woodside's Table 2: the response at each of three rendezvous servers in series."""

import matplotlib.pyplot as plt
import numpy as np
from _study import Study

from mcq.analytic.series import qna
from mcq.io.tables import aligned
from mcq.models.tandem.cases import TABLE_2

study = Study(__doc__)
tied = study.run("rendezvous_table2_abc")
results = {line: tied.isel(alpha=i) for i, line in enumerate("abc")}
results |= {line: study.run(f"rendezvous_table2_{line}") for line in "de"}
SIMULATIONS = [p for p in TABLE_2.printed if (p.metric, p.of) == ("response", "simulation")]
TITLES = ["M+αM, α = 0.2", "M+αM, α = 0.4", "M+αM, α = 0.6", "M+M", "both uniform"]

rows = []
notes: list[str] = []
figure, axes = plt.subplots(1, 5, figsize=(11, 3.8), sharey=True, layout="constrained")
for ax, title, (line, result) in zip(axes, TITLES, results.items(), strict=True):
    printed = [one for one in SIMULATIONS if one.at["line"] == line]
    value, exact, formula = (result[f"response{end}"].values for end in ("", "_exact", "_approx"))
    half = result["response_high"].values - value
    whitt = [stage.response for stage in qna(0.6, 1, TABLE_2.model(line).stations)]
    for i, one in enumerate(printed):
        if one.misprint:
            notes.append(f"[{len(notes) + 1}] {one.misprint}")
        rows.append(
            [
                line,
                str(i),
                f"{f'[{len(notes)}] ' if one.misprint else ''}{one.value:.3f} ± {one.within:.3f}",
                f"{value[i]:.4f} ± {half[i]:.4f}",
                "-" if np.isnan(exact[i]) else f"{exact[i]:.4f}",
                f"{formula[i]:.4f}",
                f"{whitt[i]:.4f}",
            ]
        )
    stations = np.arange(3)
    ax.plot(stations, formula, "--", label="Le Ny and Woodside's approximation")
    ax.plot(stations, whitt, ":", label="Whitt's QNA")
    figures = [one.value for one in printed], [one.within for one in printed]
    ax.errorbar(stations + 0.12, *figures, fmt="s", ms=3, color="grey", label="printed simulation")
    ax.errorbar(stations, value, half, fmt="ko", ms=4, label="simulated")
    ax.set(xticks=stations, xlabel="station", title=f"({line}) {title}")
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("mean response")
figure.legend(
    *axes[0].get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=4
)

header = ["case", "station", "printed simulation", "simulated", "exact", "equation 2", "QNA"]
print(aligned(header, rows), "", *notes, sep="\n")
study.save(figure, "rendezvous_table2")
