"""Checking a user's keys and values against typed fields, with errors that name the fix."""

import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from simbench.dependencies.scope import Scope, active_scope, within
from simbench.errors import InputError, suggest
from simbench.plugins.objects import is_array, is_object, with_objects, written_form
from simbench.plugins.protocols import Plugin
from simbench.plugins.scopes import scope_of

M = TypeVar("M", bound=BaseModel)
P = TypeVar("P", bound=Plugin, covariant=True)


@dataclass(frozen=True)
class Configured(Generic[P]):
    """A plugin with its settings filled in, and the name that it was found under.

    Paths among its settings are relative to `folder`. Its code is to be run `within` its `scope`.
    """

    name: str
    plugin: P
    folder: Path = field(default_factory=Path.cwd)
    scope: Scope | None = None

    def __post_init__(self) -> None:
        if self.scope is None:
            object.__setattr__(self, "scope", scope_of(type(self.plugin)))

    @property
    def summary(self) -> str:
        """The first line of its docstring."""
        return inspect.cleandoc(type(self.plugin).__doc__ or "").partition("\n")[0]

    @property
    def settings(self) -> dict[str, Any]:
        return self.plugin.model_dump(mode="json", by_alias=True, fallback=written_form)

    @cached_property
    def changed_settings(self) -> dict[str, Any]:
        """The settings that differ from the plugin's defaults."""
        fields = type(self.plugin).model_fields
        objects = {
            name
            for name, info in fields.items()
            if not isinstance(value := getattr(self.plugin, name), int | float | str)
            and (is_object(value) or (not info.is_required() and is_object(info.default)))
        }
        changed = self.plugin.model_dump(
            mode="json", by_alias=True, exclude_defaults=True, exclude=objects
        )
        for name in sorted(objects):  # arrays cannot be compared with ==
            written = written_form(getattr(self.plugin, name))
            if fields[name].is_required() or written != written_form(fields[name].default):
                changed[fields[name].alias or name] = written
        return changed


def validate(
    model: type[M],
    values: Mapping[str, Any],
    *,
    noun: str,
    place: Callable[[str | None], str],
    folder: Path | None = None,
) -> M:
    """Build `model`. `place` says where a key was set, or where the values as a whole were.

    Types are strict, so `true` is no number, but a list will do for a tuple. TOML has no null, so
    the text "none" stands for it where that is the default. A plugin finds `folder`, which
    its paths are relative to, in its validation context.
    """
    if issubclass(model, Plugin):
        try:
            model = model.class_for(values, folder or Path())
        except InputError as error:
            raise InputError(f"{place(None)}: {error}") from None
    fields = {info.alias or name: info for name, info in model.model_fields.items()}
    for key in values:
        if key not in fields:
            raise InputError(f'{place(key)}: unknown {noun} "{key}". {suggest(key, fields)}')
    given = {k: None if v == "none" and fields[k].default is None else v for k, v in values.items()}
    objects: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        written = written_form(value)
        if is_object(value) and not is_array(value):
            if objects.get(written, value) is not value:  # two functions of one name
                written = f"{written}-{len(objects)}"
            objects[written] = value
        return written

    try:
        text = json.dumps(given, default=set_aside)
        context = {"folder": folder or Path(), "objects": objects}
        with within(scope_of(model) if issubclass(model, Plugin) else active_scope()):
            built = model.model_validate_json(text, strict=True, context=context)
    except ValidationError as error:
        problem = error.errors()[0]
        culprit = str(problem["loc"][0]) if problem["loc"] else None
        raise InputError(f"{place(culprit)}: {_explain(problem, culprit, values, noun)}") from None
    if objects and not isinstance(built, Plugin):  # its tables are settings of plugins
        for name, value in built:
            if isinstance(value, dict):
                setattr(built, name, with_objects(value, objects))
    return built


def _explain(problem: ErrorDetails, key: str | None, values: Mapping[str, Any], noun: str) -> str:
    reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
    if key is None:
        return f"{reason}."
    if key not in values:
        return f'the {noun} "{key}" is missing. Add it.'
    subject = "It" if len(problem["loc"]) == 1 else "Each entry"
    if problem["type"] == "missing":
        reason = "The list needs more entries"
    reason = reason.replace("Input should", f"{subject} should").replace("Tuple", "The list")
    reason = reason.replace("a valid array", "a list, in square brackets")
    reason = reason.replace("an object", "a table, under a [heading]")
    shown = json.dumps(values[key], default=written_form, ensure_ascii=False)
    shown = shown if len(shown) < 120 else shown[:117] + "..."
    return f"{key} cannot be {shown}. {reason}{'' if reason.endswith('?') else '.'}"
