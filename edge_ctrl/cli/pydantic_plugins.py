"""Switches pydantic's plugins off, unless the environment has its own setting for them."""

import os
import sys
from importlib import import_module
from types import ModuleType

_LOADER = "pydantic.plugin._loader"


class _EmptyLoader(ModuleType):
    """Even with plugins off, the real one imports importlib.metadata and email, which take over 1 MiB."""

    def get_plugins(self) -> tuple[()]:
        return ()

    def __getattr__(self, name: str) -> object:
        """The module is private to pydantic, so a version that wants more of it gets the real one."""
        if name.startswith("__"):
            raise AttributeError(name)
        if sys.modules.get(_LOADER) is self:
            del sys.modules[_LOADER]
        return getattr(import_module(_LOADER), name)


def switch_off_plugins() -> None:
    """Otherwise pydantic reads the metadata of every installed package, in search of them."""
    if os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__") == "__all__":
        sys.modules.setdefault(_LOADER, _EmptyLoader(_LOADER))
