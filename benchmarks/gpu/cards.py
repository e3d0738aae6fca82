"""NVIDIA devices that XLA can compile for, though they are absent. The figures are NVIDIA's."""

from typing import Any, NamedTuple

from jax.experimental import topologies


class _Card(NamedTuple):
    capability: str
    multiprocessors: int
    float32_units: int  # in each multiprocessor, as is
    shared_bytes: int
    gigahertz: float
    bytes_a_second: int
    cache_bytes: int


_CARDS = {
    "A100": _Card("major: 8", 108, 64, 164 << 10, 1.41, 2039 * 10**9, 40 << 20),
    "H100": _Card(
        "major: 9 feature_extension: ACCELERATED_FEATURES",
        132,
        128,
        228 << 10,
        1.98,
        3352 * 10**9,
        50 << 20,
    ),
}


def absent_device(name: str) -> Any:
    card = _CARDS[name]
    config = f"""
        gpu_device_info {{
            threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
            shared_memory_per_block: {48 << 10} shared_memory_per_core: {card.shared_bytes}
            shared_memory_per_block_optin: {card.shared_bytes - 1024}
            core_count: {card.multiprocessors} fpus_per_core: {card.float32_units}
            block_dim_limit_x: {2**31 - 1} block_dim_limit_y: 65535 block_dim_limit_z: 65535
            memory_bandwidth: {card.bytes_a_second} l2_cache_size: {card.cache_bytes}
            clock_rate_ghz: {card.gigahertz} device_memory_size: {80 * 10**9}
            registers_per_core_limit: 65536 registers_per_block_limit: 65536
            driver_version: "13.0.0" runtime_version: "13.0.0"
            cuda_compute_capability {{ {card.capability} }}
        }}
        runtime_version {{ major: 13 }} platform_name: "CUDA" device_description_str: "NVIDIA {name}"
    """
    topology = topologies.get_topology_desc(name, "cuda", target_config=config, topology="1x1x1")
    return topology.devices[0]
