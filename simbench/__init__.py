"""Simulation benchmarks for estimators of animal abundance under imperfect detection.

The public names are listed in `__init__.pyi`, and load on first use so that commands start fast.
"""

import importlib

import lazy_loader

# These are both functions and subpackages. Python binds a subpackage's name only the first time it
# is imported, so importing it now and dropping the name leaves it to the function.
for _name in ("run", "report", "design", "stress"):
    importlib.import_module(f"simbench.{_name}")
    del globals()[_name]

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
