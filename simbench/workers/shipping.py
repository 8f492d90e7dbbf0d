"""Sending a task to a worker, so that it runs there on the code and values that it has here."""

import importlib
import io
import marshal
import pickle
import sys
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from simbench.dependencies.origins import top_level
from simbench.dependencies.scope import Scope, within
from simbench.dependencies.session import is_session_module
from simbench.dependencies.values import is_users
from simbench.errors import InputError
from simbench.plugins.protocols import Plugin
from simbench.plugins.settings import Configured
from simbench.store.fingerprint import dependencies_of, installed_hash
from simbench.store.identity import package_versions
from simbench.workers.job import Job

_CACHED = type(lru_cache(len))


def pack(task: Job[Any]) -> bytes:
    plugins = {name: value for name, value in vars(task).items() if isinstance(value, Configured)}
    packages = {
        n: h for each in plugins.values() for n, h in dependencies_of(each).packages.items()
    }
    packed = {name: (plugin.scope, _pack_plugin(plugin)) for name, plugin in plugins.items()}
    rest = {name: value for name, value in vars(task).items() if not isinstance(value, Configured)}
    # A model's file may have called `numpyro.enable_x64`, and is not run again on a worker.
    is_64_bit = "jax" in sys.modules and sys.modules["jax"].config.jax_enable_x64
    inner = cloudpickle.dumps((type(task), rest, packed))
    return pickle.dumps((package_versions(), packages, is_64_bit, inner))


_hash_here = lru_cache(installed_hash)


@lru_cache(maxsize=1024)
def unpack(packed: bytes) -> Job[Any]:
    """Unpickling a file's plugin makes its functions anew, and JAX would compile them again."""
    versions, packages, is_64_bit, inner = pickle.loads(packed)
    unlike = [name for name, found in package_versions().items() if found != versions[name]]
    # A package that is missing here may never be imported. If it is, the fit says so.
    unlike = unlike or [n for n, found in packages.items() if _hash_here(n) not in (found, None)]
    if unlike:
        raise InputError(
            f"{', '.join(unlike)} is not the same as where the run began, so results would be "
            "mixed. Install one version everywhere, and repeat the command."
        )
    if is_64_bit:
        importlib.import_module("jax").config.update("jax_enable_x64", True)
    kind, rest, plugins = pickle.loads(inner)
    task: Job[Any] = kind(**rest, **{n: _unpack_plugin(*each) for n, each in plugins.items()})
    return task


def _pack_plugin(configured: Configured[Plugin]) -> bytes:
    """Its helper modules go with it if they can, and are otherwise imported by the worker."""
    scope, variables = configured.scope, dependencies_of(configured).variables
    bare = vars(replace(configured)) | {"scope": None}
    helpers = list(scope.modules.values()) if scope else []
    modules = {sys.modules.get(name) for name, _ in variables}
    modules.add(sys.modules.get(type(configured.plugin).__module__))
    session = [module for module in modules if module and is_session_module(module)]
    with ExitStack() as stack:
        for module in session:
            is_new = module.__name__ not in cloudpickle.list_registry_pickle_by_value()
            if is_new and not _can_be_imported(module):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        imported = {module.__name__ for module in session if _can_be_imported(module)}
        with suppress(Exception):  # a helper may hold anything, such as an open connection
            return _dumps((bare, _current_values(variables, imported)), scope, helpers)
        try:
            with within(scope):
                imported |= {module.__name__ for module in helpers}
                return _dumps((bare, _current_values(variables, imported)), scope, ())
        except Exception as error:
            raise InputError(
                f"{configured.name} cannot be sent to the workers ({error}). Make that object "
                "inside the function, or use --workers 1."
            ) from None


def _unpack_plugin(scope: Scope | None, packed: bytes) -> Configured[Any]:
    with within(scope):
        fields, values = pickle.loads(packed)
        for (module, name), value in values.items():
            setattr(importlib.import_module(module), name, value)
    return Configured(**fields | {"scope": scope})


def _current_values(
    variables: dict[tuple[str, str], object], modules: set[str]
) -> dict[tuple[str, str], object]:
    """What a worker must set after importing a module, since they may have been set since."""
    values = {}
    for (module, name), value in variables.items():
        if module in modules:
            with suppress(Exception):
                cloudpickle.dumps(value)
                values[module, name] = value
    return values


def _can_be_imported(module: ModuleType) -> bool:
    """Not so for one that was loaded from a path, as test runners do."""
    name = top_level(module.__name__)
    finders = (finder for finder in sys.meta_path if hasattr(finder, "find_spec"))
    spec = next(filter(None, (finder.find_spec(name, None) for finder in finders)), None)
    loaded = getattr(sys.modules.get(name), "__spec__", None)
    return bool(spec and loaded and spec.origin == loaded.origin)


def _dumps(value: object, scope: Scope | None, helpers: Iterable[ModuleType]) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer, scope, helpers).dump(value)
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Sends helper modules whole. Left alone, their functions would get copies of their globals."""

    def __init__(self, file: io.BytesIO, scope: Scope | None, helpers: Iterable[ModuleType]):
        super().__init__(file)
        self._scope, self._helpers = scope, set(helpers)
        for module in self._helpers:
            self.globals_ref[id(vars(module))] = _GlobalsOf(module)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # cloudpickle would drop its file, which errors name
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, ModuleType) and value in self._helpers:
            left_out = ("__builtins__", "__loader__", "__spec__")
            contents = {name: each for name, each in vars(value).items() if name not in left_out}
            return _new_module, (self._scope, value.__name__), contents
        if isinstance(value, ModuleType) and type(value) is not ModuleType:  # as in lazy packages
            name = value.__name__
            if sys.modules.get(name) is value:
                return importlib.import_module, (name,)
        if (
            isinstance(value, _CACHED)
            and isinstance(inner := value.__wrapped__, FunctionType)
            and is_users(inner)
        ):
            return _cached, (inner, value.cache_parameters())  # or it would be sent by name
        return super().reducer_override(value)


@dataclass(frozen=True)
class _GlobalsOf:
    module: ModuleType

    def __reduce__(self) -> tuple[Any, ...]:
        return vars, (self.module,)


def _new_module(scope: Scope, name: str) -> ModuleType:
    return scope.adopt(name)


def _cached(function: FunctionType, settings: dict[str, Any]) -> Any:
    return lru_cache(**settings)(function)
