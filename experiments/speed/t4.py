"""A T4 to compile for, without a GPU. Nothing can run on it.

pip install jax-cuda12-plugin nvidia-cuda-nvcc-cu12  # the plugin at jax's version
"""

from jax.experimental.topologies import get_topology_desc

# The card's published figures, in the form that XLA reads.
T4 = {
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "device_memory_size": 16 * 10**9,
    "memory_bandwidth": 320 * 10**9,
    "l2_cache_size": 2**22,
    "threads_per_warp": 32,
    **dict.fromkeys(["threads_per_block_limit", "threads_per_core_limit"], 1024),
    "shared_memory_per_block": 48 * 1024,
    **dict.fromkeys(["shared_memory_per_block_optin", "shared_memory_per_core"], 2**16),
    **dict.fromkeys(["registers_per_block_limit", "registers_per_core_limit"], 2**16),
    "block_dim_limit_x": 2**31 - 1,
    **dict.fromkeys(["block_dim_limit_y", "block_dim_limit_z"], 2**16 - 1),
}


def card():
    facts = " ".join(f"{name}: {value}" for name, value in T4.items())
    config = (
        'platform_name: "CUDA" device_description_str: "Tesla T4" '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 7 minor: 5 }} {facts} }}"
    )
    return get_topology_desc(platform="cuda", target_config=config, topology="1x1x1").devices[0]
