"""Keeps OpenSSL, which takes 5 MiB, out of the service's memory until a broker or a webhook needs it."""

import sys
from importlib import import_module
from typing import Any


class _Later:
    """Stands in for a module, and imports it when one of its names is first used."""

    def __init__(self, module: str, **known: object) -> None:
        self._module = module
        vars(self).update(known)

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module(self._module), name)


def defer_openssl() -> None:
    """Call this before asyncio and hashlib are imported. Afterwards it does nothing."""
    if sys.modules.keys() & {"asyncio", "hashlib", "ssl"}:
        return
    stand_ins: dict[str, Any] = {
        # asyncio checks each socket, only to refuse a caller who passes it an `SSLSocket`. We never do.
        "ssl": _Later("ssl", SSLSocket=()),
        "asyncio.sslproto": _Later("asyncio.sslproto"),
        # Without this module, Python works out the same digests with its own code.
        "_hashlib": None,
    }
    sys.modules.update(stand_ins)
    try:
        for name in ("asyncio", "hashlib", "hmac"):
            import_module(name)
    finally:
        # Any other module that imports one of them gets the real one.
        for name in stand_ins:
            del sys.modules[name]
