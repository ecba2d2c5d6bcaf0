"""The scenarios. Each gets a freshly started CLI; importing a module registers its scenarios."""

import importlib
import pkgutil

from .registry import SCENARIOS

for module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{module.name}")

__all__ = ["SCENARIOS"]
