import jax
import numpy as np
import pytest
from scipy import special, stats

from mcq.engine import compiler, fusion, random
from mcq.engine.random import GAMMA, Source, mix, replication_keys

# The published outputs of the reference program, Vigna's splitmix64.c, for the seed 1234567.
PUBLISHED = [
    6457827717110365317,
    3203168211198807973,
    9817491932198370423,
    4593380528125082431,
    16408922859458223821,
]


@pytest.fixture(autouse=True)
def _x64():
    with jax.enable_x64(True):
        yield


def source(steps, lanes=256, names=("x",), first=0, seed=1):
    return Source(jax.numpy.asarray(replication_keys(seed, [0], lanes)[0]), names, first, steps)


def test_the_generator_gives_its_published_vectors():
    states = np.uint64(1234567) + np.arange(1, 6, dtype=np.uint64) * GAMMA
    assert mix(states).tolist() == PUBLISHED
    assert jax.jit(mix)(states).tolist() == PUBLISHED


def test_a_stream_is_splitmix64_from_its_own_start():
    key = replication_keys(1, [0], 1)[0]
    state, expected = int(mix(key ^ np.uint64(random.digest("x/0")))[0]), []
    for _ in range(40):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(z ^ z >> 31)
    assert source(40, 1).bits(wide=True).ravel().tolist() == expected
    assert source(8, 1, first=32).bits(wide=True).ravel().tolist() == expected[32:]


def test_streams_of_other_names_replications_and_seeds_are_unrelated():
    blocks = [np.asarray(source(4096, 16, ("a", "b"), seed=seed).uniform()) for seed in (1, 2)]
    columns = np.concatenate([block.reshape(4096, -1) for block in blocks], axis=1)
    z = np.corrcoef(columns.T)[np.triu_indices(64, 1)] * np.sqrt(4096)
    assert stats.kstest(z, "norm").pvalue > 1e-4
    assert stats.kstest(columns.ravel(), "uniform").pvalue > 1e-4


def test_the_logarithm_has_float32_accuracy():
    x = np.geomspace(1e-18, 1e18, 200_001).astype(np.float32)
    np.testing.assert_allclose(
        jax.jit(random.log)(x), np.log(x.astype(float)), rtol=3e-7, atol=1e-7
    )


def test_the_normal_quantile_is_accurate_far_into_both_tails():
    signed = np.geomspace(1, 2.0**63, 10_001).astype(np.float32)
    exact = -special.ndtri(signed.astype(float) / 2.0**64)
    np.testing.assert_allclose(random._normal(signed), exact, atol=3e-6)
    np.testing.assert_allclose(random._normal(-signed), -exact, atol=3e-6)


@pytest.mark.parametrize("family", ["uniform", "exponential", "normal", "deep"])
def test_the_loops_for_avx2_give_the_same_variates(family, monkeypatch):
    def drawn(avx2):
        def draw(keys):
            own = Source(keys, ["x", "y"], 5, 256)
            with fusion.fusing(True):
                return own.exponential(deep=True) if family == "deep" else getattr(own, family)()

        monkeypatch.setattr(fusion, "_widest_is_avx2", lambda: avx2)
        keys = replication_keys(1, [0], 256)[0]
        return compiler.for_device(draw, (keys,), jax.devices("cpu")[0])(keys)

    np.testing.assert_allclose(drawn(True), drawn(False), rtol=1e-6, atol=1e-6)


def test_words_near_zero_keep_their_digits_when_converted_by_halves():
    sizes = np.array([0, 1, 2, 2**31, 2**32 - 1, 2**32, 2**52 + 1, 2**63 - 1])
    words = np.concatenate([sizes, -sizes, [-(2**63)]])
    found = jax.jit(random._signed_by_halves)(words.view(np.uint64))
    np.testing.assert_array_equal(found, (words | 1).astype(np.float32))
