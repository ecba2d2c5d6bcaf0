"""The agent CLIs that can be captured. Each has a module here that is named like its runtime."""

import importlib
import pkgutil

from .base import Activity, Runtime, Setup

for module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{module.name}")

RUNTIMES: dict[str, type[Runtime]] = {kind.name: kind for kind in Runtime.__subclasses__()}

__all__ = ["RUNTIMES", "Activity", "Runtime", "Setup"]
