"""Which scope each user's plugin runs in."""

from weakref import WeakKeyDictionary

from simbench.dependencies.origins import BUNDLED, top_level
from simbench.dependencies.scope import Scope
from simbench.plugins.protocols import Plugin

_scopes: WeakKeyDictionary[type[Plugin], Scope] = WeakKeyDictionary()


def assign_scope(plugin: type[Plugin], scope: Scope) -> None:
    _scopes[plugin] = scope


def scope_of(plugin: type[Plugin]) -> Scope | None:
    """None for a bundled plugin."""
    if top_level(plugin.__module__) in BUNDLED:
        return None
    if plugin not in _scopes:
        _scopes[plugin] = Scope()
    return _scopes[plugin]


def renew_scope(plugin: type[Plugin]) -> None:
    """Forget what a plugin from a notebook or a package imported and read in an earlier command."""
    if plugin in _scopes and _scopes[plugin].folder is None:
        del _scopes[plugin]
