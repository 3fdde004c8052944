"""Time the sampler beside other samplers, on whatever backend JAX has.

    python scripts/benchmark.py [PART ...]

Each line comes from a fresh process with no compilation cache, held to one core unless the part is about
several. Set IVBMA_DATA to a folder with the paper's data to include them. docs/performance.md has the figures.
"""

import argparse
import os
import platform
import subprocess
import sys
import warnings

# Each part's subjects (None for the named problems), and whether it may use every core.
PARTS: dict[str, tuple[tuple[str, ...] | None, bool]] = {
    "samplers": (None, False),
    "rivgibbs": (None, False),
    "rivdp": (("500",), False),
    "cores": (None, True),
    "command": (("growth",), True),
    "study": (("200",), True),
    "rows": (("10000", "1000000", "10000000"), False),
    "families": (("probit", "tobit", "ordered", "multinomial", "count", "fraction", "two outcomes", "t"), True),
    "surveys": (("probit",), False),
    "nuts": (("10000",), False),
    "fixed_effects": (("1000000",), False),
    "clusters": (("50x20", "50000x20", "robustx200"), False),
    "variants": (("300", "2000"), True),
    "exposures": (("300x10", "148x49"), True),
    "columns": (("50", "200", "500"), False),
    "always_in": (("0", "160"), False),
    "endogenous": (("2", "19"), False),
    "batches": (("1", "32"), False),
    "step": (None, False),
    "priors": (None, False),
    "fallback": (("24", "50", "100"), False),
    "verdict": (None, False),
    "gpu": (("an A100",), True),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--subject", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    if arguments.subject:
        return measure(arguments.parts[0], arguments.subject)

    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # this process and the measuring one share a GPU
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ["IVBMA_CACHE"] = "off"
    import jax
    from benchmarks.problems import available

    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.devices()[0].device_kind}, "
        f"{os.cpu_count()} cores"
    )
    for part in arguments.parts or PARTS:
        print(f"\n{part}", flush=True)
        for subject in PARTS[part][0] or available():
            if part == "command" and subject not in available():
                print(f"  skipped: set IVBMA_DATA to a folder with the {subject} data")
            else:
                subprocess.run([sys.executable, __file__, part, "--subject", subject], check=True)


def measure(part: str, subject: str) -> None:
    if not PARTS[part][1] and hasattr(os, "sched_setaffinity"):  # before any library sizes its thread pool
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    from benchmarks import parts

    import ivbma_jax as ivb

    warnings.simplefilter("ignore", ivb.ConvergenceWarning)  # short runs are timed for their cost alone
    print(f"  {subject}: {getattr(parts, part)(subject)}", flush=True)


if __name__ == "__main__":
    main()
