"""Prediction sets on the real line."""

import json
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import torch
from torch import Tensor
from torch.utils import _pytree

from ..._storage.versions import FORMAT_VERSION, damaged, require_known_format
from ...scores import QuantileResidual, RegressionScore, plain_attributes
from ..arrays import Array, as_tensor
from ..device import move
from ..frames import first_and_last, frame_of
from ..inputs import align_candidates, as_float, places_at, working_dtype
from ..options import LINE
from ..rules.steps import Steps
from ..targets import as_labels
from .region import Region
from .sweep import Summary, segments

NO_ARRAY = (
    "Sets are not one array. Use their lower, upper or length, contains(y), to_frame() or IntervalSet.cat. If a "
    "framework's predict receives them in place of its own outputs, give the conformal callback predict_sets=False."
)


class IntervalSet:
    """A batch of closed subsets of the line, each of which may be empty, in pieces, or unbounded.

    Predictors return these; `from_bounds` makes one from plain intervals. Each attribute has shape (B,), or (B, ...)
    with several outputs. A sample whose prediction is not finite has NaN in them and contains nothing. Sets can be
    indexed like a tensor of that shape, and have a `len`.

    >>> sets = IntervalSet.from_bounds(torch.tensor([0.0, 2.0]), torch.tensor([1.0, 5.0]))
    >>> sets.length, sets.contains(torch.tensor([1.0, 1.0]))
    (tensor([1., 3.]), tensor([ True, False]))
    """

    def __init__(self, summary: Summary, region: Region) -> None:
        self._summary = summary
        self._region = region

    @classmethod
    def from_bounds(cls, lower: Array, upper: Array) -> "IntervalSet":
        """The intervals [lower, upper]. Crossed bounds give an empty set."""
        lower = as_float(lower, "lower")
        upper = as_float(upper, "upper")
        if lower.shape != upper.shape or lower.ndim == 0:
            raise ValueError(
                f"Expected bounds of one shape (B, ...), but got {tuple(lower.shape)} and {tuple(upper.shape)}."
            )
        pieces = torch.stack([lower, upper], dim=-1).reshape(1, lower.numel(), 2)
        middle = (lower + upper) / 2
        empty = lower > upper
        lower = torch.where(empty, middle, lower)
        upper = torch.where(empty, middle, upper)
        return _union(Summary(lower, upper, upper - lower, empty, middle), pieces)

    @property
    def lower(self) -> Tensor:
        """The lowest point, rounded outward by a few float steps at most.

        For an empty set it is `prediction`, or the end of the support that is nearest to it.
        """
        return self._summary.lower

    @property
    def upper(self) -> Tensor:
        """The highest point; for an empty set, `lower`."""
        return self._summary.upper

    @property
    def length(self) -> Tensor:
        """The total length of the pieces, without the gaps between them. It is 0 if empty, and inf if unbounded."""
        return self._summary.length

    @property
    def is_empty(self) -> Tensor:
        """Whether the set holds nothing, which happens where members disagree strongly."""
        return self._summary.is_empty

    @property
    def prediction(self) -> Tensor:
        """The weighted mean of the members' point predictions. It need not lie in the set."""
        return self._summary.prediction

    @property
    def shape(self) -> torch.Size:
        """(B,), or (B, ...) with several outputs."""
        return self.lower.shape

    @property
    def device(self) -> torch.device:
        """Where its tensors are."""
        return self.lower.device

    def contains(self, y: Array) -> Tensor:
        """Whether each set holds `y`: one number, the sets' shape, or that with a last axis of candidates.

        This is exact. It agrees with the e-values, and a tie with a calibration score is inside.
        """
        length = self._summary.length
        values = move(as_tensor(y, "y"), length.device, length.dtype)
        shape = tuple(length.shape)
        if length.ndim == 1 and values.shape == length.shape:  # the usual case, which needs no reshaping
            return self._region.holds(values) > (length + values).isnan()
        values, shape = align_candidates(values, shape, "y")
        return (self._region.holds(values) > (length.reshape(-1, 1) + values).isnan()).view(shape)

    def pieces(self) -> list[Any]:
        """Per set, its (lower, upper) pairs from left to right, in lists nested like the sets' shape."""
        nested: list[Any] = self._flat_pieces()
        for size in reversed(self.shape[1:]):
            nested = [nested[start : start + size] for start in range(0, len(nested), size)]
        return nested

    def _flat_pieces(self) -> list[list[tuple[float, float]]]:
        unknown = self.length.flatten().isnan().tolist()
        pieces: list[list[tuple[float, float]]] = [[] for _ in unknown]
        for chunk in self._region.chunks(2 * self._region.steps.gains[..., 0].numel()) or [slice(0, len(pieces))]:
            edges, dropped = (part.T for part in segments(self._region.rows(chunk)))
            beyond = edges.new_full((len(edges), 1), torch.inf)
            outside = torch.ones_like(dropped[:, :1])
            edges = torch.cat([-beyond, edges, beyond], dim=1)
            turns = torch.cat([outside, dropped[:, -1:], dropped, outside], dim=1).diff(dim=1)
            rows = turns.nonzero()[::2, 0] + chunk.start
            ends = edges[turns].view(-1, 2).clamp(*self._region.support or LINE)
            for row, (low, high) in zip(rows.tolist(), ends.tolist(), strict=True):
                if not unknown[row]:
                    pieces[row].append((low, high))
        return pieces

    def to(self, device: torch.device | str | int, non_blocking: bool = False) -> "IntervalSet":
        """The same sets on another device."""
        if isinstance(device, torch.dtype):
            raise TypeError(f"Expected a device, but got {device}: casting would move the sets' bounds.")
        moved: IntervalSet = _pytree.tree_map_only(Tensor, lambda t: t.to(device, non_blocking=non_blocking), self)
        return moved

    def cpu(self) -> "IntervalSet":
        """The same sets on the CPU."""
        return self.to("cpu")

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["IntervalSet"]:
        return (self[row] for row in range(len(self)))

    def __array__(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(NO_ARRAY)

    @classmethod
    def __torch_function__(cls, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(NO_ARRAY)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            advice = f" {NO_ARRAY}" if hasattr(Tensor, name) else ""
            raise AttributeError(f"An IntervalSet has no attribute {name!r}.{advice}")

    def __getitem__(self, index: Any) -> "IntervalSet":
        """Index the sets like a tensor of their shape. An integer gives a batch of one sample."""
        if isinstance(index, str):
            raise TypeError(NO_ARRAY)
        chosen = places_at(index, self.shape, self.device)
        summary = Summary(*(part.reshape(-1)[chosen] for part in self._summary))
        return IntervalSet(summary, self._region.rows(chosen.flatten()))

    @staticmethod
    def cat(sets: Iterable["IntervalSet"]) -> "IntervalSet":
        """Join batches along their first axis.

        If their calibrations differ, `contains` then uses the rounded bounds.
        """
        parts = list(sets)
        if not parts or not all(isinstance(part, IntervalSet) for part in parts):
            raise TypeError(f"Expected one or more IntervalSets, but got {[type(p).__name__ for p in parts]}.")
        if len({part.shape[1:] for part in parts}) > 1:
            raise ValueError(f"Expected sets with the same outputs, but got {[tuple(p.shape) for p in parts]}.")
        summary = Summary(*(torch.cat(column) for column in zip(*(part._summary for part in parts), strict=True)))
        if not all(left._shares_table_with(right) for left, right in pairwise(parts)):
            return _union(summary, _padded([pieces for part in parts for pieces in part._flat_pieces()], summary.lower))
        outputs, steps = zip(*(part._region[:2] for part in parts), strict=True)
        cells = [step.cell for step in steps if step.cell is not None]
        deficit = torch.cat([step.deficit for step in steps], 1)
        cell = torch.cat(cells) if cells else None
        joined = steps[0]._replace(deficit=deficit, cell=cell)
        return IntervalSet(summary, parts[0]._region._replace(outputs=torch.cat(outputs, 1), steps=joined))

    def state_dict(self) -> dict[str, Tensor]:
        """Plain tensors on the CPU, to keep sets across a restart. They load with `weights_only=True`."""
        state = self._summary._asdict() | {"pieces": _padded(self._flat_pieces(), self.lower)}
        state["format_version"] = torch.tensor(FORMAT_VERSION, device="cpu")
        return {name: values.to("cpu", copy=True) for name, values in state.items()}

    @staticmethod
    def from_state_dict(state: Mapping[str, Tensor]) -> "IntervalSet":
        """The sets of `state_dict`. Their `contains` uses the rounded bounds."""
        require_known_format(state.get("format_version"), "the state of the sets")
        if lacking := {*Summary._fields, "pieces"} - state.keys():
            raise damaged("the state of the sets", f"it lacks {sorted(lacking)}")
        return _union(Summary(*(state[name] for name in Summary._fields)), state["pieces"])

    def _shares_table_with(self, other: "IntervalSet") -> bool:
        mine = self._region
        theirs = other._region
        tables = [(steps.thresholds, steps.outer_thresholds, steps.gains) for steps in (mine.steps, theirs.steps)]
        return (
            (mine.score, mine.support) == (theirs.score, theirs.support)
            and (mine.outputs.dtype, len(mine.steps.deficit)) == (theirs.outputs.dtype, len(theirs.steps.deficit))
            and all(a is b or torch.equal(a, b) for a, b in zip(*tables, strict=True))
        )

    def to_frame(self) -> Any:
        """A pandas frame with the columns `prediction`, `lower`, `upper`, `length` and `is_empty`.

        With several outputs, it has a row for each output of each sample.
        """
        return frame_of({name: getattr(self, name) for name in ("prediction", "lower", "upper", "length", "is_empty")})

    def __repr__(self) -> str:
        if self.device.type == "meta" or type(self.lower) is not Tensor:  # there are no values to read
            return f"IntervalSet(shape {tuple(self.shape)})"
        lower, upper, length, is_empty, _ = (values.flatten().cpu() for values in self._summary)

        def line_of(row: int) -> str:
            if is_empty[row]:
                return "empty"
            has_gaps = length[row] < (upper[row] - lower[row]) * (1 - 1e-4)
            return f"[{lower[row]:.6g}, {upper[row]:.6g}]" + (", in pieces" if has_gaps else "")

        head = f"IntervalSet(shape {tuple(self.shape)}, mean length {length.mean():.4g})"
        return "\n".join([head, *first_and_last(len(lower), line_of)])


def covers(sets: IntervalSet | Tensor, target: Tensor, missing: Tensor) -> Tensor:
    """Whether each interval set, or each mask of labels, holds its own target. None holds a missing one."""
    if isinstance(sets, IntervalSet):
        return sets.contains(target)
    labels = as_labels(target, sets.shape[-1], "target", missing).to(sets.device).reshape(*sets.shape[:-1], 1)
    return sets.gather(-1, labels)[..., 0] & ~missing.to(sets.device).reshape(sets.shape[:-1])


def misses_per_sample(covered: Tensor, missing: Tensor) -> Tensor:
    """The fraction of each sample's known targets that is missed, or NaN if it has none."""
    known = (~missing)[..., None].flatten(1).sum(dim=1)
    return (1 - covered[..., None].flatten(1).sum(dim=1) / known).float()


def intervals_around(prediction: Tensor, lower: Tensor, upper: Tensor) -> IntervalSet:
    """For bounds that never cross."""
    summary = Summary(lower, upper, upper - lower, torch.zeros_like(lower, dtype=torch.bool), prediction)
    return _union(summary, torch.stack([lower, upper], dim=-1).reshape(1, -1, 2))


def _padded(rows: list[list[tuple[float, float]]], like: Tensor) -> Tensor:
    """Each set's pieces as (P, R, 2), filled up with empty ones."""
    most = max([1, *map(len, rows)])
    padded = like.new_tensor([row + [(1.0, -1.0)] * (most - len(row)) for row in rows])
    return padded.view(len(rows), most, 2).transpose(0, 1)


def _union(summary: Summary, pieces: Tensor) -> IntervalSet:
    """Sets given by pieces (P, R, 2): each piece is a member whose vote alone keeps a candidate."""
    count, rows, _ = pieces.shape
    zero = pieces.new_zeros(count, 1, 1, dtype=working_dtype(pieces.dtype))
    one = torch.ones_like(zero, dtype=torch.int64)
    return IntervalSet(
        summary, Region(pieces, Steps(one.new_zeros(1, rows), None, zero, zero, one), QuantileResidual())
    )


#: What a traced graph holds as constants: the score, whether sets have cells, and the support.
Context: TypeAlias = tuple[RegressionScore, bool, tuple[float, float] | None]


def _flatten(sets: IntervalSet) -> tuple[list[Tensor], Context]:
    outputs, steps, score, support = sets._region
    tensors = [part for part in (*sets._summary, outputs, *steps) if part is not None]
    return tensors, (score, steps.cell is not None, support)


def _flatten_with_keys(batch: IntervalSet) -> tuple[list[tuple[_pytree.KeyEntry, Tensor]], Context]:
    tensors, context = _flatten(batch)
    return [(_pytree.SequenceKey(place), tensor) for place, tensor in enumerate(tensors)], context


def _unflatten(tensors: Iterable[Any], context: Context) -> IntervalSet:
    lower, upper, length, is_empty, prediction, outputs, deficit, *tables = tensors
    score, has_cells, support = context
    steps = Steps(deficit, tables.pop(0) if has_cells else None, *tables)
    return IntervalSet(Summary(lower, upper, length, is_empty, prediction), Region(outputs, steps, score, support))


def _dump_context(context: Context) -> str:
    score, has_cells, support = context
    return json.dumps([type(score).__name__, plain_attributes(score), has_cells, *(support or ())])


def _load_context(dumped: str) -> Context:
    name, settings, has_cells, *ends = json.loads(dumped)
    known: list[type[Any]] = [RegressionScore]
    for kind in known:
        known.extend(kind.__subclasses__())
        if kind.__name__ == name:
            score: RegressionScore = object.__new__(kind)
            vars(score).update(settings)
            return score, has_cells, (ends[0], ends[1]) if ends else None
    raise ValueError(f"Expected the score {name} to be defined, but it is not. Import it before loading.")


# This lets an exported program, saved or not, return sets.
_pytree.register_pytree_node(
    IntervalSet,
    _flatten,
    _unflatten,
    serialized_type_name="torch_p2e.IntervalSet",
    to_dumpable_context=_dump_context,
    from_dumpable_context=_load_context,
    flatten_with_keys_fn=_flatten_with_keys,
)
