"""Writing a working plugin, and a study that runs it, for a user to edit."""

import keyword
import re
from pathlib import Path
from string import Template

from simbench.errors import InputError, suggest
from simbench.plugins.registry import FOLDERS, Registry

_TEMPLATES = Path(__file__).with_name("templates")
_STYLES = {"estimator": ("function", "numpyro", "r"), "scenario": ("function",)}


def new(kind: str, name: str, *, style: str = "function") -> tuple[Path, Path]:
    """Write the two files under the current folder, and return them. Nothing is overwritten."""
    if kind not in _STYLES:
        raise InputError(f'new: unknown kind of plugin "{kind}". {suggest(kind, _STYLES)}')
    if style not in _STYLES[kind]:
        raise InputError(
            f'--style: no {kind} has the style "{style}". {suggest(style, _STYLES[kind])}'
        )
    if not re.fullmatch(r"[A-Za-z]\w{0,99}", name, re.ASCII) or keyword.iskeyword(name):
        raise InputError(
            f'new: "{name}" cannot name a plugin. Use letters, digits and underscores, starting '
            "with a letter, and no Python keyword."
        )
    plugin = FOLDERS[kind] / f"{name}.{'R' if style == 'r' else 'py'}"
    study = Path("scenarios", f"{name}.toml")
    for path in (plugin, study):
        if path.exists():
            raise InputError(f"{path} exists already. Choose another name, or move it away.")
    registry = Registry()
    catalogue = registry.estimators if kind == "estimator" else registry.scenarios
    if name in catalogue.names:
        raise InputError(
            f'new: "{name}" is taken by {catalogue.origin(name)}. Choose another name.'
        )
    for path, template in ((plugin, f"{kind}_{style}.txt"), (study, f"{kind}_{style}_study.txt")):
        text = Template((_TEMPLATES / template).read_text(encoding="utf-8"))
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text.safe_substitute(NAME=name), encoding="utf-8")
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Work in a folder of your own.") from None
    return plugin, study
