"""Interest-rate curves from bond prices, swap rates or yields, and how sure they are.

Importing this package turns on JAX's 64-bit mode. Rates are decimals and times are years.
"""

from __future__ import annotations

import importlib
import os
import sys

import lazy_loader

from termstruct.curves import drawing as _drawing

__version__ = "0.2.0"

# JAX takes half a second to import, which `termstruct --help` should not pay.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

# JAX would claim 75% of a GPU at once, which leaves nothing for a second job or worker.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _plot_curve(*arguments: object) -> object:
    """Plot a curve. Like every public name, the code for it is loaded only when it is used."""
    return importlib.import_module("termstruct.report.curve_plots").bare(*arguments)


# Curves lie below the layer that plots, so the two are joined here, above both.
_drawing.plot_curve = _plot_curve

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
