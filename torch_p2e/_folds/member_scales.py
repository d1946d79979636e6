"""A member's scale, from its own training samples. It may know nothing of the samples that it scores."""

import math
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._check_record import record
from .._checks.sizes import sizes_of
from .._core.scale_fitting import fit_scale
from .._core.scale_head import by_group
from .._data.batches import Scored
from .._data.loaders import LoaderSamples
from .._data.model_inputs import MOST_COLUMNS, input_table, may_be_token_ids
from .._data.parts import copy_of_batch
from .._data.similarity import rank_correlation
from .._methods.interface import MethodInterface
from .._models.fold_ensembles import FoldEnsembles
from .._models.scorer import Scorer
from .._random_state import seeded_generator
from .._warnings import UninformativeWarning, warn

#: The typical spread of a fold's networks is measured on this many of its training samples.
SPREAD_SAMPLES = 256
#: A scale is learned from this many training samples; or from this many positions, if those share it.
LEARNING_SAMPLES = 4096
POSITIONS_PER_SAMPLE = 16
#: The outputs times the inputs that a scale may read. It bounds the time and the stored size.
MOST_INPUT_WEIGHTS = 4 * MOST_COLUMNS
#: A scale is reported if it makes sets this many times as long, plus the noise over the root of the number of samples.
TOO_LONG = 1.15
NOISE = 1.5
OF_SPREAD = (
    "That happens if the networks nearly interpolate their training samples, on which the floor of the scale is "
    "measured. Pass adaptive=True, which limits the scale, or regularize the networks more."
)
OF_HEAD = (
    "The errors on training samples are unlike those on new ones. Leave adaptive out, or regularize the model more."
)


def require_point_predictions(method: MethodInterface) -> None:
    """For `adaptive=True`."""
    task = method.prediction_task
    if FoldEnsembles.for_task(task, 1).kind != "spread":
        found = type(method.conformal_module).__name__ + ("" if task is None else f" with score={task.score!r}")
        raise ValueError(
            f"Expected point predictions of real targets under AbsoluteResidual() with adaptive=True, but got {found}. "
            "Leave adaptive out. For a classifier, use score=APS(randomized=True) or class_conditional."
        )


def with_floor(
    ensemble: FoldEnsembles, scorer: Scorer, networks: list[nn.Module], training: LoaderSamples
) -> FoldEnsembles:
    with scorer.using(networks):
        batches = training.sampled_batches(SPREAD_SAMPLES)
        outputs = [torch.stack(scorer.score_batch(networks, raw).outputs) for raw in batches]
    task = scorer.method.prediction_task
    return ensemble.with_floor(outputs, pooled=task is not None and task.pooled)


def with_head(
    ensemble: FoldEnsembles, scorer: Scorer, networks: list[nn.Module], training: LoaderSamples, seed: int
) -> FoldEnsembles:
    ensemble = with_floor(ensemble, scorer, networks, training)
    floor = torch.tensor(ensemble.floors[0], dtype=torch.float32, device="cpu")[:, None]
    with scorer.using(networks):
        values, tables = zip(*_training_batches(scorer, networks, training, len(floor), seed), strict=True)
    centers, spreads, target = torch.cat(values, dim=2)
    inputs = _usable_inputs(tables, target)
    return ensemble._replace(heads=[fit_scale(centers, spreads, target, floor, inputs, seed)])


def _training_batches(
    scorer: Scorer, networks: list[nn.Module], training: LoaderSamples, groups: int, seed: int
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """In random order: the networks' mean, their spread and the target, as (3, G, N); and the inputs."""
    task = scorer.method.prediction_task
    assert task is not None
    generator = seeded_generator(seed)
    rows = np.random.default_rng(seed).permutation(training.rows)[:LEARNING_SAMPLES]
    count = 0
    for raw in training.for_scoring(rows):
        table = None if task.pooled else _table_in(scorer, scorer.prepared(copy_of_batch(raw), networks[0]))
        scored = scorer.score_batch(networks, raw)
        outputs = torch.stack(scored.outputs).double()
        mean = outputs.mean(dim=0)
        spread = outputs.std(dim=0, correction=0)
        target = task.read_target(scored.target, torch.stack([mean, spread], dim=-1))
        values = torch.stack([by_group(values, groups) for values in (mean, spread, target)])
        if values.shape[2] > len(target):  # positions share the scale
            values = values[:, :, values[2, 0].isfinite()]
            order = torch.randperm(values.shape[2], generator=generator, device="cpu")
            values = values[:, :, order[: POSITIONS_PER_SAMPLE * len(target)]]
            table = None
        yield values, table
        count += values.shape[2]
        if count >= LEARNING_SAMPLES:
            return


def _table_in(scorer: Scorer, batch: Any) -> Tensor | None:
    reader = scorer.reader
    has_unknown_parts = reader.predict_fn is not None and reader.target_fn is not None
    if has_unknown_parts or may_be_token_ids(batch, reader):
        return None
    table = input_table(batch, reader)
    return None if table is None else table.cpu()


def _usable_inputs(tables: Sequence[Tensor | None], target: Tensor) -> Tensor | None:
    """A column that repeats the target is left out. A model may skip it, and a new sample will not have it."""
    given = [table for table in tables if table is not None]
    if len(given) < len(tables) or len({table.shape[1] for table in given}) > 1:
        return None
    inputs = torch.cat(given)
    if len(inputs) != target.shape[1] or len(target) * inputs.shape[1] > MOST_INPUT_WEIGHTS:
        return None
    for y in target:
        known = y.isfinite().nonzero()[:SPREAD_SAMPLES, 0]
        for column in inputs.T:
            if abs(rank_correlation(column[known], y[known])) > 0.999:
                column[:] = 0
    return inputs


def judge_scales(method: MethodInterface, members: Sequence[Scored], *, is_learned: bool) -> None:
    """On the held-out samples. It only warns, since a choice made on them would cost the guarantee."""
    config = method.sets_config
    assert config is not None

    def lengths(outputs: Tensor, target: Tensor) -> list[float]:
        return [sizes.of_model for sizes in sizes_of(config.task, float(config.alpha), outputs, target)]

    ratios = []
    for member in members:
        outputs = member.outputs[0]
        unscaled = torch.stack([outputs[..., 0], torch.ones_like(outputs[..., 1])], dim=-1)
        pairs = zip(lengths(outputs, member.target), lengths(unscaled, member.target), strict=False)
        ratios += [math.log(scaled / plain) for scaled, plain in pairs if scaled > 0 and plain > 0]
    if not ratios:
        record("skipped", "It needs 20 held-out samples with a known target in a fold.", "scale")
        return
    ratio = math.exp(fmean(ratios))
    finding = f"The scale makes the members' intervals {ratio:.2f} times as long as they would be without one."
    if ratio <= TOO_LONG + NOISE / math.sqrt(sum(len(member.target) for member in members)):
        record("passed", finding, "scale")
        return
    problem = f"{finding} The guarantee holds. {OF_HEAD if is_learned else OF_SPREAD}"
    record("failed", problem, "scale")
    warn(problem, UninformativeWarning)
