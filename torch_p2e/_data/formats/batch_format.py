"""How a model is called on a batch, and where the prediction and the target are. A format is stored as JSON."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from ..._core.arrays import Array, as_tensor, is_foreign_array
from ..._core.decisions.losses import IGNORED
from ..._core.device import can_inspect, dtype_beside
from ..._core.inputs import reject_samples
from ..._errors import calls_users_code
from ..._storage.pickling import with_picklable_functions
from ..parts import Path, arrays_in, code, fetch, is_array, outline, tensors_in

PredictFn: TypeAlias = Callable[[Any, Any], Tensor]
BatchFn: TypeAlias = Callable[[Any], Any]


@dataclass(frozen=True)
class Call:
    method: str  # "forward", "predict_step" or "training_step"
    args: tuple[Path, ...] = ()
    keywords: tuple[tuple[str, Path], ...] = ()
    indices: int = 0  # a step takes the batch's index, and perhaps the loader's

    @property
    def inputs(self) -> list[Path]:
        return [*self.args, *(path for _, path in self.keywords)]

    def __call__(self, model: nn.Module, batch: Any) -> Any:
        args = [self._input(batch, path) for path in self.args]
        keywords = {name: self._input(batch, path) for name, path in self.keywords}
        function = model if self.method == "forward" else getattr(model, self.method)
        if any(map(is_foreign_array, [*args, *keywords.values()])):
            try:
                return function(*args, *[0] * self.indices, **keywords)
            except (TypeError, AttributeError):  # only a few models take arrays
                args = [as_input(x, model) if is_foreign_array(x) else x for x in args]
                keywords = {name: as_input(x, model) if is_foreign_array(x) else x for name, x in keywords.items()}
        return function(*args, *[0] * self.indices, **keywords)

    def _input(self, batch: Any, path: Path) -> Any:
        try:
            value = fetch(batch, path)
        except (LookupError, AttributeError):
            if len(self.inputs) > 1 or not is_array(batch):
                raise ValueError(
                    f"Expected a batch with {code('batch', path)}, as in calibration, but got "
                    f"{outline(batch, 'batch')}."
                ) from None
            value = batch  # x alone
        # A model may take parts out of what it is given, or write into it.
        return value if isinstance(value, (Tensor, tuple)) or torch.compiler.is_compiling() else copy.copy(value)

    def code(self) -> str:
        args = [*(code("batch", path) for path in self.args), *["0"] * self.indices]
        args += [f"{name}={code('batch', path)}" for name, path in self.keywords]
        return f"model{'' if self.method == 'forward' else '.' + self.method}({', '.join(args)})"


def plain_call(batch: Any) -> Call:
    return Call("forward", ((0,),) if isinstance(batch, (list, tuple)) else ((),))


def floating_dtype_of(model: nn.Module) -> torch.dtype | None:
    """A parameter may be an integer, such as the seed of a dropout layer."""
    return next((weight.dtype for weight in model.parameters() if weight.is_floating_point()), None)


def as_input(array: Array, model: nn.Module) -> Tensor:
    """A NumPy or pandas array as the model's weights are: NumPy's floats are float64."""
    x = as_tensor(array, "x")
    if x.is_floating_point():
        x = x.to(floating_dtype_of(model) or x.dtype)
    return x.to(next(model.parameters(), x).device)


@dataclass(frozen=True)
class BatchFormat:
    """The defaults stand for a batch (x, y) and `model(x)`, or for the user's own functions."""

    call: Call | None = None
    output: Path = ()
    columns: tuple[int, ...] = ()  # which of the output's quantiles are used
    target: Path | None = None
    lengths: Path | None = None  # how many steps of each sample's target are real
    steps: int = 0  # with `lengths`, every batch is padded with NaN to this many
    #: For a call on the whole batch: the key, shape per sample and dtype of each part that a served batch may lack.
    fillers: tuple[tuple[int | str, tuple[int, ...], str | None], ...] = ()
    #: Each position is trained on the next one's label. So the labels move up by one, and this value ends each sample.
    last_label: int | None = None
    has_target: bool = True  # an outlier detector needs none
    is_one_hot: bool = False  # the target's last axis marks the class

    def stored(self) -> dict[str, Any] | None:
        return None if self == BatchFormat() else asdict(self)

    def shifted(self, labels: Tensor) -> Tensor:
        if self.last_label is None:
            return labels
        return nn.functional.pad(labels[:, 1:].long(), (0, 0) * (labels.ndim - 2) + (0, 1), value=self.last_label)

    @staticmethod
    def of(stored: Mapping[str, Any] | None) -> "BatchFormat":
        def frozen(value: object) -> Any:
            if isinstance(value, Mapping):
                return Call(**{name: frozen(item) for name, item in value.items()})
            return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value

        return BatchFormat(**{name: frozen(value) for name, value in (stored or {}).items()})

    def padded(self, values: Tensor) -> Tensor:
        if not self.steps or values.shape[1] >= self.steps:
            return values
        return nn.functional.pad(
            values, (0, 0) * (values.ndim - 2) + (0, self.steps - values.shape[1]), value=torch.nan
        )

    def filled(self, batch: Any) -> Any:
        """With zeros for the target and what follows it, since a step may unpack them."""
        if type(batch) in (list, tuple):
            lacking = [filler for filler in self.fillers if isinstance(filler[0], int) and filler[0] >= len(batch)]
        else:
            lacking = [f for f in self.fillers if isinstance(batch, Mapping) and f[0] not in batch]
        x = next(iter(tensors_in(batch).values()), None) if lacking else None
        if x is None:
            return batch
        zeros = {}
        for key, shape, dtype in lacking:
            zeros[key] = dtype and x.new_zeros((x.shape[0], *shape), dtype=dtype_beside(x, dtype))
        return {**batch, **zeros} if isinstance(batch, Mapping) else type(batch)([*batch, *zeros.values()])


@dataclass(frozen=True)
class BatchReader:
    """The user's functions, and a format for what they leave open."""

    predict_fn: PredictFn | None = None
    target_fn: BatchFn | None = None
    strata_fn: BatchFn | None = None
    weight_fn: BatchFn | None = None
    batch_format: BatchFormat = BatchFormat()

    @property
    def functions(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("predict_fn", "target_fn", "strata_fn", "weight_fn")}

    def __getstate__(self) -> dict[str, Any]:
        return with_picklable_functions(vars(self))

    def predict(self, model: nn.Module, batch: Any) -> Tensor:
        batch_format = self.batch_format
        if self.predict_fn is not None:
            output = self.predict_fn(model, batch)
        else:
            output = (batch_format.call or plain_call(batch))(
                model, batch_format.filled(batch) if batch_format.fillers else batch
            )
            output = fetch(output, batch_format.output)
        output = one_tensor(output)
        if batch_format.columns:
            output = (
                output[..., batch_format.columns[0]]
                if len(batch_format.columns) == 1
                else output[..., batch_format.columns]
            )
        return batch_format.padded(output)

    def has_plain_target(self, batch: Any) -> bool:
        if not isinstance(batch, (list, tuple)) or len(batch) not in (2, 3):
            return False
        if len(batch) == 3:
            return self.strata_fn is not None and self.strata_fn(batch) is batch[2]
        return not any(part.value.shape for part in arrays_in(batch[1]))

    def target(self, batch: Any) -> Tensor:
        target = self._target_as_given(batch)
        return labels_of_one_hot(target) if self.batch_format.is_one_hot else target

    @calls_users_code
    def _target_as_given(self, batch: Any) -> Tensor:
        if self.target_fn is not None:
            return as_tensor(self.target_fn(batch), "the result of target_fn")
        if not self.batch_format.has_target:
            return zero_per_sample(batch)
        path = (1,) if self.batch_format.target is None else self.batch_format.target
        try:
            found = fetch(batch if self.batch_format.target or isinstance(batch, (list, tuple)) else (), path)
        except (LookupError, AttributeError):
            found = None
        if found is None:
            raise TypeError(
                f"Expected a target in {code('batch', path)}, but got {outline(batch, 'batch')}. Pass "
                "target_fn=(batch) -> target if it is elsewhere."
            )
        target = self.batch_format.shifted(as_tensor(found, "the batch's target"))
        if self.batch_format.lengths is None:
            return target
        padding = (
            torch.arange(target.shape[1], device=target.device) >= fetch(batch, self.batch_format.lengths)[:, None]
        )
        return self.batch_format.padded(
            target.masked_fill(padding.view(*padding.shape, *[1] * (target.ndim - 2)), torch.nan)
        )

    @calls_users_code
    def strata(self, batch: Any) -> Tensor | None:
        return None if self.strata_fn is None else as_tensor(self.strata_fn(batch), "the result of strata_fn")

    @calls_users_code
    def weights(self, batch: Any) -> Tensor | None:
        return None if self.weight_fn is None else as_tensor(self.weight_fn(batch), "the result of weight_fn")


def zero_per_sample(batch: Any) -> Tensor:
    """It stands in for the target, where the method needs none."""
    first = batch if isinstance(batch, Tensor) else next(iter(arrays_in(batch))).value
    return torch.zeros(len(first), device="cpu")


def is_one_hot(target: Tensor) -> bool:
    if target.ndim < 2 or target.shape[-1] < 2 or len(target) < 2:
        return False
    return bool(((target == 0) | (target == 1)).all() and (target.sum(dim=-1) == 1).all())


def labels_of_one_hot(target: Tensor) -> Tensor:
    """A sample with no class is a missing label."""
    marks = (target == 1).sum(dim=-1)
    if can_inspect(target):
        advice = "If a sample can have several labels, pass conformal=ConformalClassifier(multilabel=True)."
        is_other = (marks > 1) | (target.nan_to_num() != (target == 1)).any(dim=-1)
        reject_samples(is_other, "Expected one-hot targets, as in the first batch", advice)
    return (target == 1).long().argmax(dim=-1).masked_fill(marks == 0, IGNORED)


def one_tensor(output: object) -> Tensor:
    if is_foreign_array(output):
        output = as_tensor(output, "the model's output")
    if not isinstance(output, Tensor):
        raise TypeError(
            f"Expected the model's output to be one tensor, but got {type(output).__name__}. Pass "
            "predict_fn=(model, batch) -> tensor; join (mean, scale) or (low, high) on a last axis."
        )
    return output[None] if output.ndim == 0 else output  # .squeeze() on a batch of one sample
