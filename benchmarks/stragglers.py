"""What a GPU's programs save by finishing their slowest dates apart. A CPU runs them too."""

import faulthandler
import warnings
from unittest.mock import patch

import jax
import numpy as np
from common import treasury_yields, warm

import termstruct as ts
from termstruct.numerics import stragglers
from termstruct.runtime.batched import Batched

JOBS = {
    "svensson": ("svensson", {}, "search"),
    "Huber's loss": ("svensson", {"loss": "huber"}, "search"),
    "maximum likelihood": ("svensson", {"method": "ml"}, "maximise"),
    "gaussian-process": ("gaussian-process", {}, "fit_date"),
}


def one_chunk(quotes, model, options, name):
    """The batched function of that name in a fit, and its chunks of the usual shape as one."""
    with patch.object(Batched, "run", autospec=True, side_effect=Batched.run) as run:
        ts.fit(quotes, model, **options)
    calls = [(x, *x._split(args)) for (x, _, args), _ in run.call_args_list if x.__name__ == name]
    shapes = [[x.shape for x in jax.tree.leaves(call[-1])] for call in calls]
    usual = max(shapes, key=shapes.count)
    chunks = [call for call, own in zip(calls, shapes, strict=True) if own == usual]
    kernel, static, shared, _ = chunks[0]
    joined = jax.tree.map(
        lambda *parts: parts[0] if len(parts[0]) == 1 else np.concatenate(parts),
        *(call[-1] for call in chunks),
    )
    return kernel, (*static, *shared, *joined)


def timing(kernel, args, least_batch):
    """The seconds of a GPU's program, and the first of its results."""
    with patch.object(stragglers, "_LEAST_BATCH", least_batch):
        jax.clear_caches()
        program = kernel.compiled("gpu")
        seconds, _, found = warm(lambda: jax.block_until_ready(program(*args)))
    return seconds, jax.tree.leaves(found)[0]


if __name__ == "__main__":
    # A CPU can deadlock on a batch of LAPACK calls, which its own programs never make.
    faulthandler.dump_traceback_later(300, exit=True)
    warnings.simplefilter("ignore", ts.TermstructWarning)
    quotes = ts.Quotes.from_yields(treasury_yields()[::8] / 100)
    for title, job in JOBS.items():
        kernel, args = one_chunk(quotes, *job)
        (together, expected), (apart, found) = (timing(kernel, args, x) for x in (np.inf, 128))
        print(
            f"{title}: {apart:.2f} s against {together:.2f} s, {together / apart:.1f} times. "
            f"The median gap in the results is {np.nanmedian(np.abs(found - expected)):.1e}, "
            f"and the largest {np.nanmax(np.abs(found - expected)):.1e}.",
            flush=True,
        )
