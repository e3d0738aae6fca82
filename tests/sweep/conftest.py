import pytest

CONFIG = """
[model]
kind = "queue"
arrival = {{ dist = "exponential", rate = "rho" }}
service = {{ dist = "exponential", mean = {mean} }}
[grid]
rho = {rho}
[run]
seed = {seed}
metrics = ["wait"]
replications = 128
length = {length}
"""


@pytest.fixture
def config(tmp_path):
    """Writes a small sweep's config, with some values changed."""

    def write(**changes):
        path = tmp_path / "sweep.toml"
        path.write_text(
            CONFIG.format(**{"rho": [0.3, 0.6], "seed": 1, "mean": 1, "length": 2048, **changes})
        )
        return path

    return write
