"""Taking a throw-away model through all that follows training, so that what would fail then fails now."""

import copy
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from lightning.pytorch.utilities import rank_zero_info
from torch import nn

from torch_p2e import ConformalPredictor, ConformalWarning
from torch_p2e._checks.independence import DependenceError, watching
from torch_p2e._entry_points import NoPredictionError, alike, method_of, warn
from torch_p2e._models.batches import Scored
from torch_p2e._storage import files

from .._isolation.copies import load_weights
from .._lightning.ranks import on_all_ranks, on_rank_zero
from .._running.scoring import Scorer
from .survey import survey

#: `fast_dev_run` scores about this many rows per member, or as many as alpha needs.
DEV_RUN_ROWS = 64


@dataclass
class Rehearsal:
    conformal: ConformalPredictor
    members: int
    more_rows: str  # the way out if they are too few
    no_copies: str  # the way out if a copy depends on the original
    layout: Any = None  # of the outputs, once a batch has been scored

    def require_rows(self, fewest: int) -> None:
        """`fewest` is how many rows with a known target any member will calibrate on."""
        needed = method_of(self.conformal).rows_needed(self.members, self.layout)
        if fewest < needed:
            raise ValueError(
                f"Expected at least {needed} calibration rows per member for alpha={self.conformal.alpha}, but got "
                f"{fewest} with a known target, with which the sets would be the whole space. {self.more_rows}"
            )

    def score(
        self,
        scorer: Scorer,
        models: Sequence[nn.Module],
        originals: Sequence[nn.Module],
        first: Any,
        share: Iterable[Any],
    ) -> int | None:
        """Score and calibrate on the `first` batch, and survey this rank's `share` of all of them.

        It gives the rows with a known target that were surveyed, if any were. An item, such as a graph, may be many.
        """

        def on_this_rank() -> int | None:
            with scorer.using(models):
                scored = self._score_first(scorer, models, originals, first)
                task = method_of(self.conformal).task
                task.read_target(scored.target, scored.outputs[0])
                self.layout = task.common_layout(scored.outputs)
                known = survey(scorer, models[0], scored, share)
            self._calibrate(scored)
            return known

        counts = [count for count in on_all_ranks(scorer.trainer, on_this_rank) if count is not None]
        if counts and not sum(counts):
            raise ValueError("Expected known targets in the rows that calibrate, but all are NaN or ignore_index.")
        return sum(counts) if counts else None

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
                "Pass a predict_fn=(model, batch) -> preds that suits every member."
            ) from error

    def _calibrate(self, scored: Scored) -> None:
        # A model that has hardly trained may overflow, and the rows are too few: neither says anything of the real run.
        weights = method_of(self.conformal).config().get("weights", "uniform")
        members = self.members if isinstance(weights, str) else len(weights)
        known = not method_of(self.conformal).task.missing(scored.target).all()
        known = known and (scored.weights is None or bool(scored.weights.any()))
        if known and scored.outputs[0].isfinite().all():
            with warnings.catch_warnings(action="ignore", category=ConformalWarning):
                copy.deepcopy(self.conformal).calibrate(
                    scored.outputs[:1] * members, scored.target, strata=scored.strata, row_weights=scored.weights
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
            return alike(*scorer.score_here([model, loaded], [first], 0).outputs)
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
