"""Showing a warning as often as a plain fit does, and not again for each fold.

Python shows a warning once, but forgets that whenever its filters are changed, as they are in every fit.
"""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from torch_p2e import ConformalWarning


def _registries() -> dict[str, dict[Any, Any]]:
    """By module, the warnings that Python has shown, and the version of the filters under which it did."""
    modules = {name: module for name, module in list(sys.modules.items()) if type(module) is ModuleType}
    return {name: found for name, module in modules.items() if (found := vars(module).get("__warningregistry__"))}


class RepeatedWarnings:
    def __init__(self) -> None:
        self._held: list[warnings.WarningMessage] = []
        self._shown: set[tuple[str, type[Warning]]] = set()
        self._versions: dict[str, int | None] = {}

    @contextmanager
    def holding_back(self) -> Iterator[None]:
        """For the checks before the main fit, which is about to give the same warnings. Our own are passed on."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                yield
        finally:
            self._versions = {name: registry.get("version") for name, registry in _registries().items()}
            for one in caught:
                if issubclass(one.category, ConformalWarning):
                    _show(one)
                else:
                    self._held.append(one)

    @contextmanager
    def ignoring_shown(self) -> Iterator[None]:
        """After the main fit. A warning that was held back, and that the main fit did not give, is shown first."""
        for name, registry in _registries().items():
            if registry.get("version") != self._versions.get(name):
                self._shown |= {key[:2] for key in registry if isinstance(key, tuple)}
        for one in self._held:
            if (key := (str(one.message), one.category)) not in self._shown:
                self._shown.add(key)
                _show(one)
        with warnings.catch_warnings():
            for text, category in self._shown:
                if not issubclass(category, ConformalWarning):
                    warnings.filterwarnings("ignore", re.escape(text) + r"\Z", category)
            yield


def _show(one: warnings.WarningMessage) -> None:
    warnings.showwarning(one.message, one.category, one.filename, one.lineno)
