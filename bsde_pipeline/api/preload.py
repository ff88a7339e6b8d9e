"""Imported by the server that local workers fork from, so that they start with everything loaded."""

import gc
import importlib

gc.disable()  # Imports make no garbage, but trigger many collections.
for _name in ("distributed", "scipy.stats", "bsde_pipeline.api.sweeps.members"):
    importlib.import_module(_name)
importlib.import_module("bsde_pipeline.steppers.branching.pieces").load_kernels()
gc.freeze()
gc.enable()
