"""mcq devices"""

from typing import Annotated

import typer

from mcq.cli._app import app
from mcq.cli._shared import use_compile_cache


@app.command()
def devices(
    check: Annotated[
        bool,
        typer.Option("--check", help="Run each model on the CPU and on the GPU, and compare."),
    ] = False,
) -> None:
    """Show what JAX sees. With --check, try every model on it."""
    import jax

    from mcq.engine.devices import cores, survey

    cpus, gpus, failure = survey()
    print(f"JAX {jax.__version__}")
    for device in (*cpus, *gpus):
        about = f"{cores()} cores" if device.platform == "cpu" else device.device_kind
        print(f"{device.platform}:{device.id}  {about}")
    if gpus:
        print("--device auto takes the GPUs for a sweep that is likely to be quicker on them.")
    elif failure:
        print(f"No GPU is visible, as its plugin failed: {failure}")
    else:
        print("No GPU is visible. For an NVIDIA GPU, install mcq with its `cuda` extra.")
    if check:
        _check()


def _check() -> None:
    from mcq.engine.devices import survey
    from mcq.io.tables import aligned
    from mcq.models.registry import built_in
    from mcq.sweep.catalogue import example
    from mcq.sweep.worker import own_versions
    from mcq.validation.devices import compare_devices

    gpus = survey().gpus
    print(", ".join(f"{name} {version}" for name, version in own_versions().items()))
    if gpus:
        print(" ".join(gpus[0].client.platform_version.split()))
    else:
        print("So the GPU's program runs on the CPU here: its speed says nothing of a GPU's.")
    print("Compiling and running each model; this takes about a minute.\n", flush=True)
    use_compile_cache()
    found = list(compare_devices([model for kind in built_in() if (model := example(kind))]))
    header = ["model", "CPU", "GPU" if gpus else "GPU's program", "difference", "verdict"]
    rows = [
        [
            one.kind,
            f"{one.cpu_speed / 1e6:,.1f}",
            f"{one.gpu_speed / 1e6:,.1f}",
            f"{one.difference:.1e}",
            "agrees" if one.agrees else "DIFFERS",
        ]
        for one in found
    ]
    print(aligned(header, rows, left=("model", "verdict")))
    print("Speeds are millions of steps a second. A difference is the largest, in standard errors.")
    if not all(one.agrees for one in found):
        print("Some models differ. Use --device cpu, and report this table.")
        raise typer.Exit(1)
