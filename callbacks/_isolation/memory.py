"""What the callbacks remember about a user's objects, for as long as those live.

It cannot be kept on a callback: `configure_callbacks`, and most scripts, make a new one for each call of the
Trainer. Nor on the object itself, where it would be copied and pickled along.
"""

import weakref
from typing import Any

_MEMORY: dict[int, dict[str, Any]] = {}


def memory_of(owner: object) -> dict[str, Any]:
    if id(owner) not in _MEMORY:  # by identity, since a dataclass cannot be hashed
        _MEMORY[id(owner)] = {}
        weakref.finalize(owner, _MEMORY.pop, id(owner))
    return _MEMORY[id(owner)]
