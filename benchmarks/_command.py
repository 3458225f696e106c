"""What every benchmark does first: read its options, and say where it runs."""

import argparse
import importlib.metadata
import os
import platform
from collections.abc import Sequence
from typing import Any

import jax


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    return options


def add_selection(options: argparse.ArgumentParser, flag: str, names: Sequence[str]) -> None:
    options.add_argument(flag, nargs="+", choices=names, default=names, help="default: all")


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    # A cache on disk would hide the time to compile.
    jax.config.update("jax_enable_compilation_cache", False)


def begin(title: str, quick: bool, packages: Sequence[str] = ()) -> dict[str, Any]:
    """Configure JAX, then print the device and versions, and return them."""
    configure_jax()
    device = f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}"
    host = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    versions = {"Python": platform.python_version()}
    for name in ("dcprox_jax", "jax", "jaxlib", "numpy", *packages):
        versions[name] = importlib.metadata.version(name)
    flags = os.environ.get("XLA_FLAGS")

    print(f"# {title}\n\n- Device: {device}, float64; host: {host}")
    print("- Versions:", ", ".join(f"{name} {version}" for name, version in versions.items()))
    if flags:
        print(f"- XLA_FLAGS: `{flags}`")
    if quick:
        print("- Quick mode: the targets are not set for these sizes, so ignore the verdicts.")
    return {"device": device, "host": host, "versions": versions, "xla_flags": flags}
