"""The public names, found independently of the code that generates the API reference."""

import importlib
import inspect
import pkgutil

import arm_jax as aj

# A name in one of these modules is public only if `arm_jax` itself exports it.
INTERNAL = {"cli", "clustering", "experiments", "models", "prox", "solver"}


def public_names():
    found = {info.name for info in pkgutil.iter_modules(aj.__path__) if info.name[0] != "_"}
    modules = [aj, *(importlib.import_module(f"arm_jax.{name}") for name in found - INTERNAL)]
    return {
        f"{module.__name__}.{name}"
        for module in modules
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }
