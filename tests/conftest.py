import os
from functools import cache

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("COLUMNS", None)  # tables take their width from it

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _own_compile_cache(tmp_path_factory):
    os.environ["MCQ_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def quick_compiles(monkeypatch):
    """For large programs that hardly run. They are not kept for other tests."""
    from mcq.engine import compiler

    unoptimised = {
        "xla_backend_optimization_level": 0,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_use_fusion_emitters": False,
    }
    monkeypatch.setattr(compiler, "_CPU_OPTIONS", compiler._CPU_OPTIONS | unoptimised)
    monkeypatch.setattr(compiler, "_known_options", cache(compiler._known_options.__wrapped__))
    monkeypatch.setattr(compiler, "_compiled", compiler._compiled.copy())
