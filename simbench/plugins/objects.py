"""Settings that a study file cannot hold as they are: arrays, functions and other objects."""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from types import FunctionType
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, TypeAdapter, ValidationInfo
from pydantic_core import to_jsonable_python

from simbench.dependencies.values import contents_of, is_users
from simbench.errors import suggest


def written_form(value: Any) -> Any:
    """What stands for a value in a manifest, a label and a seed: plain lists, numbers and text."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): written_form(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [written_form(entry) for entry in value]
    if is_array(value):
        return written_form(np.asarray(value).tolist())
    name = getattr(value, "__name__", "<") if callable(value) else "<"
    if not name.startswith("<"):
        is_local = isinstance(value, FunctionType) and is_users(value)
        module = getattr(value, "__module__", None)
        return name if is_local or not module else f"{module}.{name}"
    if not callable(value) and not is_object(value):
        return str(value)  # such as a path or a date
    return f"{type(value).__name__}-{contents_of(value).hash[:8]}"


def is_array(value: object) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, type)


def is_object(value: object) -> bool:
    """Whether JSON has no form for it."""
    if is_array(value) or callable(value):
        return True
    try:
        to_jsonable_python(value)
    except Exception:  # its kind depends on the object
        return True
    return False


def can_be_checked(annotation: Any) -> bool:
    """Whether a value from a study file can be tested against this type."""
    try:
        return "callable" not in str(TypeAdapter(annotation).core_schema)
    except Exception:  # pydantic raises several kinds
        return False


def object_type(default: Any, namespace: Mapping[str, Any], annotation: Any = None) -> Any:
    """The type of a setting that may be given as an object, as a list, or by a function's name."""
    reader = _Reader(default, namespace, annotation)
    return Annotated[Any, BeforeValidator(reader.read), PlainSerializer(written_form)]


@dataclass(frozen=True, eq=False)
class _Reader:
    default: Any
    namespace: Mapping[str, Any]
    annotation: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reader, (self.default, {}, self.annotation)  # a worker reads no study file

    def read(self, value: Any, info: ValidationInfo) -> Any:
        if value is self.default:
            return value
        objects = (info.context or {}).get("objects", {})
        if is_object(self.default) and written_form(value) == written_form(self.default):
            return objects.get(value, self.default) if isinstance(value, str) else self.default
        value = with_objects(value, objects)
        hint = str(self.annotation).lower()
        if is_array(self.default) or ("array" in hint and value is not None):
            return _array(value, self.default)
        if isinstance(value, str) and (callable(self.default) or "callable" in hint):
            return self._function(value)
        if callable(self.default) and not callable(value):
            raise ValueError('It should name a function, such as "numpy.median"')
        return value

    def _function(self, name: str) -> Any:
        first, *rest = name.split(".")
        try:
            if first in self.namespace:
                found = self.namespace[first]
                for part in rest:
                    found = getattr(found, part)
            else:
                found = pkgutil.resolve_name(name)
        except (AttributeError, ImportError, ValueError):
            found = None
        if not callable(found):
            defined = [n for n, value in self.namespace.items() if isinstance(value, FunctionType)]
            raise ValueError(
                'It should name a function, in full as "numpy.median" or from the plugin\'s file. '
                + suggest(name, defined)
            )
        return found


def with_objects(value: Any, objects: Mapping[str, Any]) -> Any:
    """A value read back from JSON, with the objects that were written as text put back."""
    if isinstance(value, str):
        return objects.get(value, value)
    if isinstance(value, list):
        return [with_objects(entry, objects) for entry in value]
    if isinstance(value, dict):
        return {key: with_objects(entry, objects) for key, entry in value.items()}
    return value


def _array(value: Any, default: Any) -> Any:
    try:
        array = np.array(value)
    except ValueError:
        raise ValueError("Its rows should all have one length") from None
    if not is_array(default):
        return array
    kind = np.asarray(default).dtype.kind
    if kind in "biuf" and array.dtype.kind not in "biuf":
        raise ValueError("It should be a list of numbers, in square brackets")
    return array.astype(float) if kind == "f" else array
