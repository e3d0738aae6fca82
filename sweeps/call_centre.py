"""A day at a call centre: who is answered in 20 seconds, and who gives up, by half hour."""

import matplotlib.pyplot as plt
from _study import Study, draw_estimates

CLASSES = ("contract", "other")
PANELS = {"service_level": "share answered within 20 s", "abandonment": "share who give up"}

study = Study(__doc__)
result = study.run("call_centre").squeeze("threshold")
hours = (result["time"].values + 15) / 60

figure, axes = plt.subplots(2, 2, figsize=(9, 5.6), sharex=True, sharey="row", layout="constrained")
for column, extra in zip(axes.T, result["extra"].values, strict=True):
    for ax, (metric, label) in zip(column, PANELS.items(), strict=True):
        for group, name in enumerate(CLASSES):
            point = result.sel(extra=extra, customer_class=group)
            draw_estimates(ax, hours, point, metric, group, name, joined=True)
        ax.set_ylabel(label)
        ax.spines[["top", "right"]].set_visible(False)
        ax.label_outer()
    column[0].set_title(f"{extra:g} more agents a shift" if extra else "today's shifts")
    column[1].set_xlabel("hours since opening")
axes[0, 1].legend(frameon=False)
study.save(figure, "call_centre")

print("The worst half hour's share answered within 20 seconds:")
print(result["service_level"].min("time").to_pandas().set_axis(CLASSES, axis=1).round(3))
