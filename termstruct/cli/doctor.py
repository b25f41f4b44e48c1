"""The command that describes the installation."""

import platform
from importlib import metadata
from typing import Annotated

import typer

from termstruct import __version__
from termstruct.cli.console import say
from termstruct.errors import count

_PACKAGES = (
    "jax",
    "jaxlib",
    "jaxopt",
    "numpyro",
    "arviz",
    "numpy",
    "pandas",
    "distributed",
    "pyarrow",
)


def doctor(
    benchmark: Annotated[
        bool,
        typer.Option(
            "--benchmark", help="Also check each kind of job against the CPU, and time it."
        ),
    ] = False,
    minutes: Annotated[float, typer.Option(min=0.1, help="When the benchmark stops.")] = 7.5,
) -> None:
    """Print the devices, the precision and the versions in use."""
    import jax

    from termstruct.runtime.cache import VARIABLE, keep_compiled_code

    lines = {
        "termstruct": __version__,
        "python": f"{platform.python_version()} on {platform.platform()}",
    }
    for name in _PACKAGES:
        try:
            lines[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            lines[name] = "not installed"
    lines["precision"] = str(jax.numpy.ones(1).dtype)
    lines["compiled code"] = keep_compiled_code() or f"not kept between runs (see {VARIABLE})"
    for device in jax.local_devices():
        memory = (device.memory_stats() or {}).get("bytes_limit")
        size = f", {memory / 2**30:.0f} GiB" if memory else ""
        lines[f"device {device.platform}:{device.id}"] = device.device_kind + size
    for name, value in lines.items():
        say(f"{name:<15}{value}")
    if benchmark:
        raise typer.Exit(_benchmark(minutes))


def _benchmark(minutes: float) -> int:
    """Print a Markdown table, with a row as each trial ends. Returns the exit status."""
    from termstruct.cli.benchmark import compared_devices, trials, workers
    from termstruct.cli.benchmark_jobs import jobs

    if not (compared := len(compared_devices()) > 1):
        say("\nThe CPU is the only device, so there is nothing to compare its rates with.")
    wanted, done, failed = jobs(), 0, 0
    say("\n| Job | Size | CPU, s | Devices, s | Times as fast | Gap, bp | Check |\n|" + "---|" * 7)
    try:
        with workers() as pools:
            for job, size, seconds, gap, failure in trials(wanted, pools, 60 * minutes):
                figures = [*seconds, seconds[0] / seconds[1]] if len(seconds) > 1 else seconds
                cells = [f"{x:.3g}" for x in figures] + [""] * (3 - len(figures))
                cells += [f"{gap:.3g}" if compared and gap >= 0 else "", failure or "ok"]
                say(f"| {job.name} | {count(size, job.unit)} | {' | '.join(cells)} |")
                done, failed = done + 1, failed + bool(failure)
    except TimeoutError as running:
        checked = f"{min(done, len(wanted))} of the {len(wanted)} jobs were checked"
        say(f"\nTime ran out during {running}, and {checked}.")
        say("Run it again on the kept code, or raise --minutes.")
    say(f"\nOf {3 * len(wanted)} trials, {done - failed} passed and {failed} failed.")
    return int(failed > 0 or done < len(wanted))
