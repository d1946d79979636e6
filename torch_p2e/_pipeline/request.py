"""The method and the functions that the user has asked for, and what a first batch makes of them."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from .._core.calibration.state import under_prefix
from .._data.formats.batch_format import BatchReader
from .._methods.adapter import as_method
from .._methods.automatic import Automatic, require_same_alpha
from .._methods.interface import MethodInterface
from .._models.fold_ensembles import for_fold_ensembles
from .._models.predictor import Predictor
from .._models.scorer import Scorer
from .choosing import choose_format


class Request:
    """`conformal` and `reader` are provisional until `choose` has seen a batch.

    `given` is the user's module, or the settings by which one is chosen. `name` is that of the entry point.
    """

    def __init__(self, name: str, given: nn.Module | Automatic, reader: BatchReader) -> None:
        self.reader = reader
        self.conformal = given.module({}) if isinstance(given, Automatic) else given
        #: Whether the next choice is announced even if it is the plain one.
        self.announces_any_choice = False
        #: Whether a member's output is made of its networks' outputs, which may need another score.
        self.has_fold_ensembles = False
        self._name = name
        self._given = given
        self.method.require_room_for(strata=reader.strata_fn is not None, weights=reader.weight_fn is not None)

    @staticmethod
    def of(
        name: str,
        alpha: float | None,
        conformal: nn.Module | None,
        repeatable: bool,
        reader: BatchReader,
        **options: object,
    ) -> "Request":
        """From the user's arguments, with a copy of their module. The `options` are for a module that is chosen."""
        if conformal is None:
            options = {"nan_policy": "omit", "repeatable": repeatable, **options}
            return Request(name, Automatic(0.1 if alpha is None else alpha, options), reader)
        require_same_alpha(alpha, conformal)
        copied = as_method(conformal).made_repeatable() if repeatable else copy.deepcopy(conformal)
        return Request(name, copied.cpu(), reader)

    def arguments(self) -> dict[str, Any]:
        """Those from which an entry point makes a request like this one."""
        if isinstance(self._given, Automatic):
            return self.reader.functions | {"alpha": self._given.alpha, "repeatable": self._given.options["repeatable"]}
        return self.reader.functions | {"conformal": self._given}

    @property
    def method(self) -> MethodInterface:
        return as_method(self.conformal)

    def choose(self, scorer: Scorer, model: nn.Module, raw: Any, *, is_training_batch: bool = False) -> None:
        """Find the batch format and the method that suits it, and give both to the scorer too."""
        choices = []

        def in_this_process() -> None:
            with scorer.using([model]), scorer.precision():
                dry_run = scorer.dry_run(model, raw, is_training_batch=is_training_batch)
                choices.append(choose_format(dry_run, scorer.reader, self._given))

        scorer.processes.on_all(in_this_process)
        choice = choices[0]
        is_same_method = as_method(choice.conformal).stored_config() == scorer.method.stored_config()
        is_known = is_same_method and choice.reader == scorer.reader
        if self.announces_any_choice or not (choice.is_plain or is_known):
            scorer.processes.say(f"{self._name} {choice.summary}")
        if not is_same_method:
            scorer.conformal = choice.conformal
        scorer.runner.reader = choice.reader
        self.reader = choice.reader
        self.conformal = scorer.conformal
        self.announces_any_choice = False

    # Each `state` is that of a predictor.

    def _module_for(self, state: Mapping[str, Any]) -> nn.Module:
        module = self._given
        if isinstance(module, Automatic):
            module = module.module_for(under_prefix(state, "conformal."))
        return for_fold_ensembles(module) if self.has_fold_ensembles else module

    def could_have_made(self, predictor: Predictor) -> bool:
        expected = self._module_for(predictor.state_dict())
        return as_method(predictor.conformal).stored_config() == as_method(expected).stored_config()

    def require_loadable(self, state: Mapping[str, Any]) -> None:
        as_method(self._module_for(state)).read_state(under_prefix(state, "conformal."))

    def module_to_load(self, state: Mapping[str, Any]) -> nn.Module:
        with torch.inference_mode(False):
            return copy.deepcopy(self._module_for(state))
