"""Keeps OpenSSL, which takes 5 MiB, out of the service's memory until a broker or a webhook needs it."""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Any

_SHA2 = ("_sha2",) if sys.version_info >= (3, 12) else ("_sha256", "_sha512")
# A Python that is built for FIPS, such as Red Hat's, lacks these.
_OWN_DIGESTS = ("_md5", "_sha1", *_SHA2, "_sha3", "_blake2")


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
    }
    if all(map(find_spec, _OWN_DIGESTS)):
        # Without this module, Python works out the same digests with its own code.
        stand_ins["_hashlib"] = None
    sys.modules.update(stand_ins)
    try:
        for name in ("asyncio", "hashlib", "hmac"):
            import_module(name)
    finally:
        # Any other module that imports one of them gets the real one.
        for name in stand_ins:
            del sys.modules[name]
