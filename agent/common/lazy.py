"""Putting off the import of a module that a library names but may never use.

importlib's LazyLoader does not serve: an `import` statement is enough to make it load the module.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any


class _StandIn(ModuleType):
    def __getattr__(self, attribute: str) -> Any:
        if attribute == "__path__":  # which `from ... import` looks for, and can do without
            raise AttributeError(attribute)
        return getattr(self.load(), attribute)

    def load(self) -> ModuleType:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return import_module(self.__name__)

    def call(self, function: str, /, *args: object, **keywords: object) -> object:
        return getattr(self.load(), function)(*args, **keywords)


def defer(name: str, function: str) -> None:
    """A package's module, or this function of it, can then be imported, and loads on first use."""
    stand_in = _StandIn(name)
    setattr(stand_in, function, partial(stand_in.call, function))
    package, _, own_name = name.rpartition(".")
    setattr(import_module(package), own_name, sys.modules.setdefault(name, stand_in))
