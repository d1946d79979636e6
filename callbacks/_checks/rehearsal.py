"""Taking a throw-away model through all that follows training, so that what would fail then fails now."""

import copy
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from lightning.pytorch.utilities import rank_zero_info
from torch import nn

from torch_p2e import ConformalPredictor, ConformalWarning
from torch_p2e._entry_points import Scored, method_of, warn

from .._copies import load_weights
from .._lightning.ranks import on_all_ranks, on_rank_zero
from .._scoring import Scorer, nearly_equal
from .._store import files
from .independence import DependenceError, watching
from .survey import survey

#: `fast_dev_run` scores about this many rows per member, or as many as alpha needs.
DEV_RUN_ROWS = 64


class NoPredictionError(TypeError):
    """The model raised when it was asked for a prediction."""


@dataclass
class Rehearsal:
    conformal: ConformalPredictor
    members: int
    fewest_rows: int | None  # that any member will calibrate on, if known
    more_rows: str  # the way out if they are too few
    no_copies: str  # the way out if a copy depends on the original

    def require_rows(self, layout: Any = None, known: float = 1.0) -> None:
        """`known` is the share of rows that have a target."""
        needed = method_of(self.conformal).rows_needed(self.members, layout)
        if not known:
            raise ValueError("Expected known targets in the rows that calibrate, but all are NaN or ignore_index.")
        if self.fewest_rows is not None and self.fewest_rows * known < needed:
            found = (
                f"{self.fewest_rows}" if known == 1 else f"about {int(self.fewest_rows * known)} with a known target"
            )
            raise ValueError(
                f"Expected at least {needed} calibration rows per member for alpha={self.conformal.alpha}, but got "
                f"{found}, with which the sets would be the whole space. {self.more_rows}"
            )

    def score(
        self,
        scorer: Scorer,
        models: Sequence[nn.Module],
        originals: Sequence[nn.Module],
        first: Any,
        share: Iterable[Any],
    ) -> None:
        """Score and calibrate on the `first` batch, and survey this rank's `share` of all of them."""

        def on_this_rank() -> tuple[Any, float | None]:
            with scorer.using(models):
                scored = self._score_first(scorer, models, originals, first)
                task = method_of(self.conformal).task
                task.read_target(scored.target, scored.outputs[0])
                self.require_rows(layout := task.common_layout(scored.outputs))
                known = survey(scorer, models[0], scored, share)
            self._calibrate(scored)
            return layout, known

        layouts, known = zip(*on_all_ranks(scorer.trainer, on_this_rank), strict=True)
        if shares := [share for share in known if share is not None]:
            self.require_rows(layouts[0], sum(shares) / len(shares))

    def _score_first(
        self, scorer: Scorer, models: Sequence[nn.Module], originals: Sequence[nn.Module], first: Any
    ) -> Scored:
        scorer.target(first)
        try:
            with watching(models, originals, self.no_copies):
                return scorer.score_batch(models, first)
        except (ValueError, DependenceError):
            raise
        except Exception as error:
            raise NoPredictionError(
                f"Expected to get predictions from a batch, but got {type(error).__name__}: {error} "
                "Pass predict_fn=(model, batch) -> preds if the model is not called as model(batch[0])."
            ) from error

    def _calibrate(self, scored: Scored) -> None:
        # A model that has hardly trained may overflow, and the rows are too few: neither says anything of the real run.
        weights = method_of(self.conformal).config().get("weights", "uniform")
        members = self.members if isinstance(weights, str) else len(weights)
        known = not method_of(self.conformal).task.missing(scored.target).all()
        if known and scored.outputs[0].isfinite().all():
            with warnings.catch_warnings(action="ignore", category=ConformalWarning):
                copy.deepcopy(self.conformal).calibrate(
                    scored.outputs[:1] * members, scored.target, strata=scored.strata
                )


def rehearse_saving(
    scorer: Scorer, model: nn.Module, blank: Callable[[], nn.Module] | None, first: Any, path: str
) -> None:
    """Save the model where the run will, and see whether a `blank` one that loads the file predicts the same."""

    def save_and_load() -> bool:
        try:
            files.write(model.state_dict(), path)
        except Exception as error:
            raise ValueError(
                f"Expected to save the members beside {path}, but got {type(error).__name__}: {error}. "
                "Pass another dirpath=, or keep the module's state_dict to what torch.save can write."
            ) from error
        try:
            if blank is None:
                return True
            loaded = load_weights(blank(), files.read(path), "a saved fold")
            return nearly_equal(*scorer.score_here([model, loaded], [first], 0).outputs)
        except Exception as error:  # loading would fail aloud too, and the user may never need it
            rank_zero_info(f"A new module cannot predict from a saved fold, so load_predictor will fail: {error}")
            return True
        finally:
            files.remove(path)

    if not on_rank_zero(scorer.trainer, save_and_load):
        warn(
            "A fold's model predicts differently once it is saved and loaded, so it learns something that is not in "
            "its state_dict. callback.predictor is sound, but one loaded from a checkpoint would lose the guarantee. "
            "Keep that state in buffers (register_buffer)."
        )
