"""mcq devices"""

from mcq.cli._app import app


@app.command()
def devices() -> None:
    """Show what JAX sees, and which devices a run would use."""
    import jax

    from mcq.engine.devices import cores, find

    chosen = find("auto")
    print(f"JAX {jax.__version__}")
    for device in dict.fromkeys([*find("cpu"), *chosen]):
        about = f"{cores()} cores" if device.platform == "cpu" else device.device_kind
        print(
            f"{device.platform}:{device.id}  {about}{'  (used by --device auto)' * (device in chosen)}"
        )
    if chosen[0].platform == "cpu":
        print("No GPU is visible. For an NVIDIA GPU, install mcq with its `cuda` extra.")
