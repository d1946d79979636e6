"""A predictor as an ONNX file, which runs without this library or torch."""

import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils import _pytree

from .._core.arrays import Array, as_tensor, is_foreign_array
from .._core.extremes import usual_size
from .._core.inputs import as_float, as_integers, as_members
from .._core.sets.distribution import as_sets
from .._core.sets.interval_set import IntervalSet
from .._core.sets.sweep import Summary
from .._core.tensors import host_doubles
from .._data.formats.batch_format import as_input
from .._methods.sets import ConformalPredictor, tables_of
from .._random_state import seeded_generator
from .predictor import Predictor

#: Rounding differs between runtimes, so this fraction of the example's values may, where a score sits on a threshold.
MOST_DIFFERING = 0.02
FIXED_SIZES = (
    "If the model turns a size into a Python number, as len(x) or a loop over samples does, write x.shape[0] instead."
)


class _Flat(nn.Module):
    """Tensors in and tensors out."""

    def __init__(self, predictor: nn.Module, structure: _pytree.TreeSpec) -> None:
        super().__init__()
        self.predictor = predictor
        self.structure = structure

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        x, options = _pytree.tree_unflatten(tensors, self.structure)
        sets = as_sets(self.predictor(x, **options))
        return tuple(getattr(sets, name) for name in Summary._fields) if isinstance(sets, IntervalSet) else (sets,)


def export_onnx(
    predictor: Predictor | ConformalPredictor,
    example: Array,
    path: str | os.PathLike[str],
    *,
    strata: Array | None = None,
    row_weights: Array | None = None,
) -> None:
    """Write a calibrated predictor as ONNX, once onnxruntime has given the same sets on the example.

    The file's inputs are `x` (or `x_0`, `x_1`, ... for a list, and `x_<key>` for a dict); `strata` and `row_weights` if
    you give them here; and `u`, a fresh float32 draw from (0, 1] per sample, if the sets are randomized and not
    repeatable. A distribution is exported as its intervals at its alpha. The graph runs every member, also under
    `merge="draw"`.

    Its outputs are `lower`, `upper`, `length`, `is_empty` and `prediction`, or for classes, `sets`. The number of
    samples is free, and so is any other axis that the model leaves free, such as the length of a text. Each free axis
    is tried at a smaller and a larger size too. It needs the `onnx` extra.

    Args:
        predictor: A callback's predictor or another `ConformalEnsemble`; or a conformal module, which takes preds.
        example: Two or more samples, as the predictor takes them.
        path: The file to write.
        strata: The example's, if the calibration has strata and there is no `strata_fn` to find them.
        row_weights: The example's, likewise.
    """
    try:
        import onnxruntime  # noqa: F401
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "export_onnx needs onnxscript and onnxruntime: install this project's [onnx] extra."
        ) from error
    if not isinstance(predictor, Predictor | ConformalPredictor):
        raise TypeError(
            f"Expected predictor to be a callback's predictor or a conformal module, but got {predictor!r}."
        )
    conformal = predictor.conformal if isinstance(predictor, Predictor) else predictor
    if not isinstance(conformal, ConformalPredictor):
        raise TypeError(f"Expected a predictor that gives sets, but got one around {type(conformal).__name__}.")
    tables = tables_of(conformal)
    options = {} if strata is None else {"strata": as_integers(strata, "strata")}
    if row_weights is not None:
        options["row_weights"] = as_float(row_weights, "row_weights")
    inputs, structure = _inputs(
        predictor, example, options, tables.randomized and not tables.phases, tables.sizes.device
    )
    flat = _Flat(predictor, structure)
    tensors = tuple(inputs.values())
    flat.training = False  # `eval()` would reach the user's models, which run in eval mode anyway
    with torch.random.fork_rng(devices=[]):
        flat(*tensors)  # for our own error messages, which the exporter would bury
    outputs = ["sets"] if tables.layout.classes else list(Summary._fields)
    draws_noise = getattr(tables.task.score, "randomized", False) and not tables.phases
    export = partial(_checked_program, flat, inputs, outputs, compares=not draws_noise)
    program = None
    if isinstance(predictor, Predictor) and not tables.task.pooled:
        with suppress(Exception):  # other sizes of a sample do not survive the export, so they stay as in the example
            program = export(frees_all_axes=True)
    (program or export(frees_all_axes=tables.task.pooled)).save(path)


def _checked_program(
    flat: _Flat, inputs: dict[str, Tensor], outputs: list[str], *, compares: bool, frees_all_axes: bool
) -> torch.onnx.ONNXProgram:
    import onnxruntime

    free = [range(tensor.ndim if frees_all_axes else 1) for tensor in inputs.values()]
    program = torch.onnx.export(
        flat,
        tuple(inputs.values()),
        dynamo=True,
        input_names=list(inputs),
        output_names=outputs,
        dynamic_shapes=(tuple(dict.fromkeys(axes, torch.export.Dim.AUTO) for axes in free),),
        verbose=False,
    )
    assert program is not None
    with tempfile.TemporaryDirectory() as folder:
        program.save(draft := os.path.join(folder, "draft.onnx"))
        session = onnxruntime.InferenceSession(draft, providers=["CPUExecutionProvider"])
        _require_free_batch_size(session)
        _require_same_sets(session, flat(*inputs.values()), inputs, compares=compares)
        for resized in _at_other_sizes(session, inputs):
            try:
                expected = flat(*resized.values())
            except Exception:  # the model itself does not take that size  # noqa: BLE001
                continue
            _require_same_sets(session, expected, resized, compares=compares)
    return program


def _inputs(
    predictor: nn.Module, example: Array, options: dict[str, Tensor], takes_u: bool, device: torch.device
) -> tuple[dict[str, Tensor], _pytree.TreeSpec]:
    if isinstance(predictor, ConformalPredictor):
        members = as_members(example, "example")
        example = members if len(members) > 1 else members[0]
    if isinstance(example, Mapping):  # such as a tokenizer's output
        example = dict(example)
    example = _pytree.tree_map(lambda leaf: as_input(leaf, predictor) if is_foreign_array(leaf) else leaf, example)
    leaves = {_name(keys): leaf for keys, leaf in _pytree.tree_leaves_with_path(example)}
    shapes = [tuple(leaf.shape) if isinstance(leaf, Tensor) else type(leaf).__name__ for leaf in leaves.values()]
    if not shapes or not all(isinstance(shape, tuple) and shape[:1] >= (2,) for shape in shapes):
        raise ValueError(f"Expected example to hold only tensors, of two or more samples each, but got {shapes}.")
    if takes_u:
        rows = len(next(iter(leaves.values())))
        options = options | {"u": 1 - torch.rand(rows, generator=seeded_generator(0))}
    # Copies, because the exporter takes one tensor that is given twice for one input.
    inputs = {name: as_tensor(value, name).to(device, copy=True) for name, value in (leaves | options).items()}
    return inputs, _pytree.tree_structure((example, options))


def _name(keys: tuple[Any, ...]) -> str:
    return "_".join(["x", *re.findall(r"\w+", _pytree.keystr(keys))])


def _require_free_batch_size(session: Any) -> None:
    if fixed := [value for value in session.get_inputs() if isinstance(value.shape[0], int)]:
        raise ValueError(
            f"Expected the model to take any number of samples, but exporting it has fixed {fixed[0].name!r} at "
            f"{fixed[0].shape[0]}. Nothing was written. {FIXED_SIZES}"
        )


def _at_other_sizes(session: Any, inputs: dict[str, Tensor]) -> Iterator[dict[str, Tensor]]:
    """The example with each free axis shorter, and longer. Those of one place and size go together."""
    shapes = {value.name: value.shape for value in session.get_inputs()}
    free = {
        (axis, inputs[name].shape[axis])
        for name, shape in shapes.items()
        for axis, size in enumerate(shape)
        if not isinstance(size, int)
    }
    for axis, size in sorted(free):
        for other in (size - 1, size + 2):
            resized = dict(inputs)
            for name, tensor in inputs.items():
                if tensor.shape[axis : axis + 1] == (size,):
                    resized[name] = tensor.index_select(axis, torch.arange(other, device=tensor.device) % size)
            yield resized


def _require_same_sets(
    session: Any, expected: tuple[Tensor, ...], inputs: dict[str, Tensor], *, compares: bool
) -> None:
    wanted = {value.name for value in session.get_inputs()}
    shapes = [tuple(tensor.shape) for tensor in inputs.values()]
    try:
        found = session.run(None, {name: tensor.cpu().numpy() for name, tensor in inputs.items() if name in wanted})
    except Exception as error:
        raise ValueError(
            f"Expected onnxruntime to run the exported predictor on inputs of shapes {shapes}, but it raises "
            f"{type(error).__name__}: {str(error).strip()}. Nothing was written. {FIXED_SIZES}"
        ) from error
    if [array.shape for array in found] != [tensor.shape for tensor in expected]:
        raise ValueError(
            f"Expected sets of shape {tuple(expected[0].shape)} from onnxruntime for inputs of shapes {shapes}, but "
            f"got {found[0].shape}. Nothing was written. {FIXED_SIZES}"
        )
    if not compares:
        return
    for output, theirs, tensor in zip(session.get_outputs(), found, expected, strict=True):
        ours = host_doubles(tensor).numpy()
        scale = float(usual_size(torch.from_numpy(ours).flatten()))
        differing = ~np.isclose(theirs, ours, rtol=1e-3, atol=1e-3 * scale, equal_nan=True)
        if differing.mean() > MOST_DIFFERING:
            raise ValueError(
                f"Expected onnxruntime to give the predictor's sets, but {differing.sum()} of {differing.size} values "
                f"of {output.name!r} differ for inputs of shapes {shapes}, so the guarantee would not hold. "
                "Nothing was written. The model may draw random numbers, or run under autocast."
            )
