"""What the programs of `fit` and `simulation_study` cost on a GPU, by XLA's own GPU compiler. It needs no device.

    python scripts/gpu_cost.py [CASE ...]

Each call is made as if an A100 were present, and stopped where it would compile. That program is compiled for an
A100, and its kernel launches, waits for the host and memory are counted. These are counts, not times. The exit
status is 1 if any program waits for the host, or is not one command buffer (a CUDA graph).

The compiler is JAX's CUDA plugin (Linux, 570 MB). `--install` puts it in a folder of its own inside the Python
environment, where nothing else sees it.
"""

import argparse
import functools
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

A100_BYTES = 80_000_000_000
A100 = f"""
gpu_device_info {{
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  thread_dim_limit_x: 1024  thread_dim_limit_y: 1024  thread_dim_limit_z: 64
  memory_bandwidth: 2039000000000  l2_cache_size: 41943040  device_memory_size: {A100_BYTES}
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability {{ major: 8 }}
  driver_version: "12.9.0"  runtime_version: "12.9.0"
}}
runtime_version {{ major: 12 minor: 9 }}
platform_name: "CUDA"
device_description_str: "A100"
"""
NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "fusion-done"}
LIKELIHOODS: dict[str, dict[str, Any]] = {
    "gaussian": {},
    "probit": {"families": {"Y": "probit"}},
    "censored": {"families": {"Y": "tobit"}},
    "t": {"errors": "t"},
    "mixture": {"errors": "mixture"},
}
CASES = [*(f"{name}-{columns}" for columns in (24, 200) for name in LIKELIHOODS), "study"]


class Cost(NamedTuple):
    """Kernel launches and copies, and the places where the device waits for the host."""

    launches: int
    waits: int


class Reached(Exception):
    """Carries the program that a call was about to compile."""


def count(text: str) -> Cost:
    """Of one call to a compiled program.

    XLA copies a predicate to the host, and waits, at each conditional and on every trip of a loop whose length it
    does not know. The body of such a loop is counted once.
    """
    found = re.findall(r"^(ENTRY )?%([\w.\-]+) [^\n]*\{\n(.*?)\n\}", text, re.M | re.S)
    bodies = {"ENTRY" if entry else name: body.splitlines() for entry, name, body in found}

    @functools.cache
    def cost(name: str) -> Cost:
        launches = waits = 0
        for line in bodies[name]:
            operation = re.search(r"= (?:\(.*?\)|\S+) ([a-z\-]+)\(", line)[1]
            if operation not in ("while", "conditional", "call"):
                launches += operation not in NO_LAUNCH
                continue
            callees = re.search(r"(?:body=|to_apply=|branch_computations=\{|true_computation=)%[^}\"]*", line)[0]
            inner = [cost(callee) for callee in re.findall(r"%([\w.\-]+)", callees)]
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            repeats = int(trips[1]) if trips else 1
            launches += repeats * sum(each.launches for each in inner)
            waits += repeats * sum(each.waits for each in inner) + (operation != "call" and not trips)
        return Cost(launches, waits)

    return cost("ENTRY")


def call_of(case: str) -> Callable[[], Any]:
    from benchmarks.problems import sparse

    import ivbma_jax as ivb

    if case == "study":  # its IVBMA loop, since the smaller one of IV would be reached first
        only_ivbma = mock.patch("ivbma_jax.studies.simulation._AVERAGE_BY_METHOD", {"ivbma": True})
        return only_ivbma(lambda: ivb.simulation_study(200, progress=False))
    name, _, columns = case.partition("-")
    y, *others = sparse(1000, int(columns) - 2).arrays  # the intercept and the endogenous variable count
    y = {"probit": 1.0 * (y > 0), "censored": np.maximum(y, 0)}.get(name, y)
    return functools.partial(ivb.fit_arrays, y, *others, progress=False, **LIKELIHOODS[name])


def program_of(call: Callable[[], Any]) -> Any:
    from jax.experimental import topologies

    def stop(program: Any, _: bool) -> None:
        raise Reached(program)

    device = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices[0]
    memory = SimpleNamespace(memory_stats=lambda: {"bytes_limit": A100_BYTES})
    with (
        mock.patch("jax.devices", lambda: [device]),
        mock.patch("jax.local_devices", lambda: [memory]),
        mock.patch("ivbma_jax.run.chains.chains.executable", stop),
    ):
        try:
            call()
        except Reached as reached:
            return reached.args[0]
    raise RuntimeError("The call compiled no loop.")


def is_one_command_buffer(dump: Path) -> bool:
    """Tell from XLA's dump of a program whether all that it does on the device lies in one command buffer."""
    (listing,) = dump.glob("*thunk_sequence_after_thunk_passes.txt")
    return re.findall(r"^\d+: (\w+)", listing.read_text(), re.M) == ["kCommandBuffer"]


def report(case: str) -> bool:
    """Print a case's line, and say whether it runs without the host."""
    import jax

    program = program_of(call_of(case))
    with jax.enable_x64(True), tempfile.TemporaryDirectory() as dump:
        compiled = program.lower().compile({"xla_dump_to": dump})
        is_captured = is_one_command_buffer(Path(dump))
    (launches, waits), trips, memory = count(compiled.as_text()), program.loop.slots, compiled.memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    print(
        f"  {case}: {program.placement.batch:,} chains, {launches / trips:,.0f}{'+' * (waits > 0)} launches an "
        f"iteration, {waits} host waits in {trips} iterations, {size / 1e6:,.0f} MB, "
        f"{'one command buffer' if is_captured else 'NOT one command buffer'}",
        flush=True,
    )
    return waits == 0 and is_captured


def main() -> int | str:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--install", action="store_true", help="download the plugin if it is not there")
    parser.add_argument("--plugin", type=Path, default=Path(sys.prefix, f"gpu-compiler-{version('jaxlib')}"))
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}")
    if not (arguments.plugin / "jax_plugins").exists():
        if not arguments.install:
            print("  skipped: `python scripts/gpu_cost.py --install` downloads the GPU compiler")
            return 0
        wheels = [*(f"jax-cuda12-{part}=={version('jaxlib')}" for part in ("plugin", "pjrt")), "nvidia-cuda-nvcc-cu12"]
        install = ["pip", "install", "--quiet", "--no-deps", "--target", arguments.plugin, *wheels]
        subprocess.run([sys.executable, "-m", *install], check=True)
    sys.path.append(str(arguments.plugin))
    os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    os.environ["XLA_FLAGS"] = "--xla_gpu_enable_command_buffer=+WHILE"  # XLA otherwise captures no loop
    return int(not all([report(case) for case in arguments.cases or CASES]))  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
