"""XLA's compiler for an H100, and what it reports of a program. Nothing runs."""

import re
from functools import cache
from importlib.metadata import distribution
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from jaxmnp.runtime.compilation import _ACCELERATOR_OPTIONS

_MEBIBYTE = 2**20
_MEMORY = 81_559 * _MEBIBYTE
# JAX claims three quarters of a card.
USABLE_BYTES = _MEMORY * 3 // 4

# An H100 SXM with 80 GB, as XLA's GpuTargetConfigProto.
_DESCRIPTION = f"""
platform_name: "CUDA"
device_description_str: "H100"
runtime_version {{ major: 13 }}
dnn_version_info {{ major: 9 minor: 12 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: {_MEMORY}
  memory_bandwidth: 3350000000000
  l2_cache_size: {50 * _MEBIBYTE}
  shared_memory_per_core: {228 * 1024}
  shared_memory_per_block: {48 * 1024}
  shared_memory_per_block_optin: {227 * 1024}
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  threads_per_core_limit: 2048
  threads_per_block_limit: 1024
  threads_per_warp: 32
  block_dim_limit_x: {2**31 - 1}
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}}
"""
_KERNEL = re.compile(r" (fusion|custom-call|sort|copy)\(")


class Facts(NamedTuple):
    """About one compiled program.

    Attributes:
        kernels: In its text, so one inside a loop counts once.
        unknown_loops: Loops of unknown length. After each turn the card waits for the host.
        size: The bytes of its arguments, its results and its work.
    """

    kernels: int
    unknown_loops: int
    size: int


@cache
def _sharding() -> Any:
    jax.devices()  # JAX loads its plugins when it is first asked for devices
    topology = topologies.get_topology_desc(
        "h100", "cuda", target_config=_DESCRIPTION, topology="1x1x1"
    )
    mesh = jax.sharding.Mesh(topology.devices, "card")
    return jax.NamedSharding(mesh, jax.P())


def argument(array: Any, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    """Stands for an array of this type and that shape, on the card."""
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type, sharding=_sharding())


def compiled(lowered: Any) -> Facts:
    tools = distribution("nvidia-cuda-nvcc").locate_file("nvidia/cu13")
    # The package's options also turn off autotuning, which would time kernels on the card.
    program = lowered.compile(_ACCELERATOR_OPTIONS | {"xla_gpu_cuda_data_dir": str(tools)})
    use = program.memory_analysis()
    size = use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
    return Facts(*count(program.as_text()), size)


def count(text: str) -> tuple[int, int]:
    """The kernels, and the loops of unknown length, in the text of an optimized HLO module."""
    fused = set(re.findall(r" fusion\(.*calls=(%[\w.-]+)", text))
    kernels = unknown_loops = 0
    is_fused = False
    for line in text.splitlines():
        if not line.startswith(" "):  # a computation begins or ends
            is_fused = line.partition(" ")[0] in fused
        elif not is_fused:
            kernels += bool(_KERNEL.search(line))
            unknown_loops += " while(" in line and "known_trip_count" not in line
    return kernels, unknown_loops
