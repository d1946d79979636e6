"""Reading the tensors and plain values in a checkpoint that also holds other objects, whose code is not run."""

import pickle
from collections import OrderedDict
from types import SimpleNamespace
from typing import IO, Any

import torch

#: What tensors are rebuilt by. torch itself resolves the names of storages.
_BUILDERS: dict[tuple[str, str], Any] = {
    ("collections", "OrderedDict"): OrderedDict,
    ("torch", "Size"): torch.Size,
    ("torch._utils", "_rebuild_tensor_v2"): torch._utils._rebuild_tensor_v2,
    ("torch._utils", "_rebuild_tensor_v3"): torch._utils._rebuild_tensor_v3,
    ("torch._utils", "_rebuild_sparse_tensor"): torch._utils._rebuild_sparse_tensor,
    ("torch._utils", "_rebuild_qtensor"): torch._utils._rebuild_qtensor,
    ("torch.serialization", "_get_layout"): torch.serialization._get_layout,
}


class Skipped:
    """Stands for any other object, and takes whatever the file would do to that."""

    def __init__(self, *args: object, **kwargs: object) -> None:
        pass

    def _ignore(self, *args: object) -> None:
        pass

    __setstate__ = __setitem__ = __call__ = append = extend = add = _ignore


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (builder := _BUILDERS.get((module, name))) is not None:
            return lambda *args: builder(*args)  # the file may set attributes on what it is given
        constant = vars(torch).get(name) if module == "torch" else None
        return constant if isinstance(constant, torch.dtype | torch.qscheme) else type("Skipped", (Skipped,), {})


def load_plain_values(file: IO[bytes]) -> Any:
    if file.read(2) != b"PK":  # torch's oldest format is read by other means than the unpickler
        raise pickle.UnpicklingError("It is not a zip archive.")
    file.seek(0)
    as_module = SimpleNamespace(__name__=__name__, Unpickler=_Unpickler)
    return torch.load(file, map_location="cpu", pickle_module=as_module, weights_only=False)
