"""Gives arbitrary names an identifier each, so that no name can become code."""

import re
from collections.abc import Collection, Iterable

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


class Namespace:
    def __init__(self, reserved: Collection[str] = (), verbatim: bool = False) -> None:
        self._reserved = reserved
        self._verbatim = verbatim
        self._taken: set[str] = set()
        self._temporaries = 0

    def claim(self, name: str) -> str:
        """`name` itself if it is usable and free, or else the nearest identifier that is."""
        stem = name
        if not self._verbatim and not _IDENTIFIER.fullmatch(name):
            stem = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
            stem = stem if stem[:1].isalpha() else f"v{stem}"
        identifier, count = stem, 1
        while not self._is_free(identifier):
            count += 1
            identifier = f"{stem}_{count}"
        self._taken.add(identifier)
        return identifier

    def claim_all(self, names: Iterable[str]) -> list[str]:
        """Claim several names. Those that can keep their spelling go first."""
        names = list(names)
        kept = {n: self.claim(n) for n in names if _IDENTIFIER.fullmatch(n) and self._is_free(n)}
        return [kept.pop(name, "") or self.claim(name) for name in names]

    def temporary(self) -> str:
        while True:
            self._temporaries += 1
            if self._is_free(f"t{self._temporaries}"):
                return self.claim(f"t{self._temporaries}")

    def _is_free(self, identifier: str) -> bool:
        return identifier not in self._taken and identifier not in self._reserved
