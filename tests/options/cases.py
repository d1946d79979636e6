"""A combination of options, calibrated on simulated rows, beside its literal form."""

import json
from fractions import Fraction
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from torch_p2e._core.calibration import config
from torch_p2e._core.sets.distribution import as_sets

from .catalog import build
from .literal import Literal

ALPHA, ROWS = Fraction(3, 10), 150


class Rows(NamedTuple):
    """As `Literal` takes them."""

    outputs: np.ndarray
    target: np.ndarray
    strata: np.ndarray
    weights: np.ndarray


def softmax(logits):
    return np.exp(logits) / np.exp(logits).sum(axis=-1, keepdims=True)


class Case:
    def __init__(self, names):
        self.names, self.rng = names, np.random.default_rng(len(" ".join(names)))
        self.members, self.positions = 1 if "one member" in names else 3, 2 if "two outputs" in names else 1
        self.has_classes = "classes" in names
        self.has_gaps = "gaps" in names or "padding" in names
        self.module, rows = build(names, float(ALPHA)), self.draw(ROWS)
        options = self.by_row(rows)
        if "mask" in names:
            options["mask"] = [torch.arange(ROWS) % 5 != member for member in range(self.members)]
        if "tuning rows" in names:
            options["tuning"] = self.preds(others := self.draw(60)), self.target(others)
        if "rounding" in names:
            options["rounding"] = 1e-5
        with mock.patch.object(config, "group_samples", wraps=config.group_samples) as seen:
            self.module.calibrate(self.preds(rows), self.target(rows), **options)
        used = [self.rows_among(seen.call_args.args[2][k].outputs, rows, k) for k in range(self.members)]
        stored = json.loads(bytes(self.module.state_dict()["header"].tolist()))["calibration"]
        for blend in stored["blends"]:
            used.append(sorted(set.intersection(*(set(used[k]) for k, part in enumerate(blend) if part))))
        self.literal = Literal(names, rows, used, *(stored[key] for key in ("weights", "blends", "phases", "period")))

    def reseed(self):
        """So that a test's rows do not depend on which tests ran before it."""
        self.rng = np.random.default_rng(1)

    def rows_among(self, outputs, rows, member):
        """The rows that have these outputs: those that the mask and the tuning have left to calibrate this member."""
        values = outputs.double().numpy()
        if self.has_classes and not np.allclose(np.nansum(values, axis=-1).max(), 1):
            values = softmax(values)
        values = values.reshape(1, 1, values.shape[0] * values.shape[1], -1)
        own = rows.outputs[member].reshape(ROWS, self.positions, 1, -1)
        is_found = (abs(values - own) < 4e-7).all(axis=3).any(axis=2)
        if "mask" in self.names:  # two rows may have one float32 output by chance
            is_found[member::5] = False
        return np.flatnonzero(is_found.any(axis=1))

    def draw(self, count, noise=1.0):
        rng, shape = self.rng, (count, self.positions)
        if self.has_classes:
            truth = 1.5 * rng.normal(size=(*shape, 2 if "multilabel" in self.names else 3))
            target = (truth + noise * rng.gumbel(size=truth.shape)).argmax(axis=-1).astype(float)
            outputs = softmax(truth + 0.5 * rng.normal(size=(self.members, *truth.shape)))
        else:
            truth = rng.uniform(9, 11, shape)
            target = (truth + noise * 0.5 * rng.normal(size=shape)).clip(7.01, 12.99).astype("float32").astype(float)
            outputs, spread = truth + 0.2 * rng.normal(size=(self.members, *shape)), rng.uniform(0.3, 1, shape)
            if "normalized" in self.names:
                outputs = np.stack([outputs, spread + 0 * outputs], axis=-1)
            if "quantile" in self.names:
                outputs = np.stack([outputs - spread, outputs + spread], axis=-1)
            outputs = outputs.astype("float32").astype(float)
        if self.has_gaps:
            target[rng.random(shape) < 0.1] = np.nan
        return Rows(outputs, target, rng.choice([3, 8], count), rng.integers(1, 9, count) / 4)

    def preds(self, rows):
        values = torch.tensor(rows.outputs)
        if "multilabel" in self.names:
            values = values[..., 1] if "probabilities" in self.names else values[..., 1].logit()
        elif self.has_classes:
            values = values if "probabilities" in self.names else values.log() + 1
            values = values.movedim(-1, 2) if "classes first" in self.names else values
        return list((values if self.positions > 1 else values[:, :, 0]).float().contiguous())

    def target(self, rows):
        target = torch.tensor(rows.target if self.positions > 1 else rows.target[:, 0]).float()
        if "padding" in self.names:
            return target.nan_to_num(-1).long()
        return target.long() if self.has_classes and "gaps" not in self.names else target

    def by_row(self, rows):
        options = {"strata": torch.tensor(rows.strata)} if "strata" in self.names else {}
        return options | ({"row_weights": torch.tensor(rows.weights).float()} if "row weights" in self.names else {})

    def new(self, count=4):
        """Rows, their U, and the arguments that go with their preds."""
        rows, u = self.draw(count), torch.tensor(self.rng.uniform(0.02, 1, count)).float()
        return rows, u.tolist(), self.by_row(rows) | ({} if "repeatable" in self.names else {"u": u})

    def assert_gives_the_literal_sets(self, call, alpha=ALPHA, device="cpu", rows=4):
        rows, u, options = self.new(rows)
        preds, options = tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), (self.preds(rows), options))
        sets = as_sets(call(preds, **options))
        assert sets.device.type == torch.device(device).type
        sets = sets.cpu()[:, None] if self.positions == 1 else sets.cpu()
        for row, position in np.ndindex(len(u), self.positions):
            if self.has_classes:
                assert sets[row, position].tolist() == self.literal.labels(rows, row, position, alpha, u[row])
                continue
            one = sets[row : row + 1, position]
            (pieces,) = one.pieces()
            ends = [end + side for piece in pieces for end in piece if abs(end) < 1e9 for side in (-1e-4, 1e-4)]
            for y in [*ends, *self.rng.uniform(6.5, 13.5, 2), float(one.prediction)]:
                kept = bool(self.literal.keeps(rows, row, position, y, alpha, u[row]))
                assert (bool(one.contains(y)), any(low <= y <= high for low, high in pieces)) == (kept, kept)
            assert np.isclose(float(one.length), sum(high - low for low, high in pieces), atol=1e-4)
