"""What both callbacks do in `trainer.test` and `trainer.predict`."""

from collections.abc import Callable
from typing import Any

import lightning.pytorch as L
import torch
from lightning.pytorch.utilities import rank_zero_info

from torch_p2e._check_record import recording
from torch_p2e._checks.audit import loader_name
from torch_p2e._data.formats.conventions import overrides_step
from torch_p2e._messages import add_remark
from torch_p2e._methods.adapter import as_method
from torch_p2e._methods.interface import takes_argument
from torch_p2e._models.predictor import require_as_saved
from torch_p2e._pipeline.evaluating import store_test_audits
from torch_p2e._random_state import isolated_rng

from ._life_cycle import ConformalCallback, new_checks
from ._lightning import internals
from ._lightning.batches.deferred_selection import DeferredSelection
from ._lightning.batches.evaluation import LoaderTally, LoopReader, start_tallies
from ._lightning.batches.hook_runner import BatchHookRunner, give_batch_hooks
from ._lightning.internals import overrides
from ._lightning.shadow import do_nothing, shadowed

PREDICTS_SETS = (
    "trainer.predict gives sets, in place of what the module's predict_step would. If a framework or a hook needs "
    "those outputs, give the conformal callback predict_sets=False."
)


class EvaluatingCallback(ConformalCallback):
    # These last for one call of the Trainer.
    _loop_reader: LoopReader | None
    _tallies: list[LoaderTally]
    _generator: torch.Generator | None
    _deferred_selection: DeferredSelection | None

    def _forget_stage(self) -> None:
        super()._forget_stage()
        self._loop_reader = None
        self._tallies = []
        self._generator = None
        self._has_given_sets = False
        self._deferred_selection = None

    def _refresh(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        """Bring the calibration up to date before testing or predicting."""

    @property
    def log(self) -> Any:
        return self._log

    @log.setter
    def log(self, log: Callable[..., None]) -> None:
        """Lightning assigns this just before it insists on a `test_step`, and calls no hook any earlier."""
        self._log = log
        module = getattr(log, "__self__", None)
        if module is None or module.trainer is None:
            return
        trainer = module.trainer
        step = self._predict_step_for(trainer)
        if step is None:
            return
        if trainer.state.fn == "test" and not overrides(trainer, module, "test_step"):
            self._undo.enter_context(shadowed(module, test_step=do_nothing))
        elif trainer.state.fn == "predict":
            self._undo.enter_context(shadowed(module, predict_step=step))

    def _predict_step_for(self, trainer: L.Trainer) -> Callable[..., Any] | None:
        """The step that gives sets, or None if another callback puts it in place."""
        peers = [peer for peer in internals.callbacks_of(trainer) if isinstance(peer, EvaluatingCallback)]
        callbacks = [peer for peer in peers if peer._predict_sets or trainer.state.fn != "predict"]

        def predict_step(batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Any:
            sets = {callback._prefix: callback._sets(batch, dataloader_idx) for callback in callbacks}
            return sets if len(sets) > 1 else sets.popitem()[1]

        return predict_step if callbacks[:1] == [self] else None

    def _sets(self, batch: Any, dataloader_idx: int) -> Any:
        assert self._loop_reader is not None
        members = self._loop_reader.read(batch, dataloader_idx)
        if self._deferred_selection is not None:
            return self._deferred_selection.placeholder(members.outputs(), dataloader_idx)
        method = as_method(self._loop_reader.predictor.conformal)
        per_sample = members.per_sample()
        outputs, u = members.outputs_and_u(method, None, self._generator)
        sets = method.results_for(outputs, u=u, generator=self._generator, **per_sample)
        self._has_given_sets = True
        return sets

    def _start_using(self, trainer: L.Trainer, module: L.LightningModule) -> LoopReader:
        with torch.inference_mode(False), torch.no_grad(), isolated_rng():
            state = self._loaded
            self._loaded = None
            if state is not None:
                self._adopt(self._open(trainer, module, state), trainer)
            with recording(new_checks()):
                self._refresh(trainer, module)
            predictor = self._require_predictor().to(trainer.strategy.root_device)
            if (runner := BatchHookRunner.of(predictor)).handling.needs_datamodule and runner.datamodule is None:
                give_batch_hooks(predictor, runner.handling, internals.datamodule_of(trainer), trainer)
            require_as_saved(predictor)
        self._loop_reader = LoopReader(trainer, predictor, self._undo)
        return self._loop_reader

    def on_test_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._tallies = start_tallies(self._start_using(trainer, pl_module), self._seed)

    def on_test_batch_end(
        self,
        trainer: L.Trainer,
        pl_module: L.LightningModule,
        outputs: object,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._tallies:
            self._tallies[dataloader_idx].see(batch)

    def on_test_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        by_loader = []
        for index, tally in enumerate(self._tallies):
            values, evidence = tally.results()
            logged = {}
            for name, value in values.items():
                logged[loader_name(f"{self._prefix}/{name}", index, len(self._tallies))] = value
            pl_module.log_dict(logged, add_dataloader_idx=False, batch_size=1, sync_dist=True)
            by_loader.append(evidence)
        store_test_audits(self._require_predictor(), by_loader or [[]])

    def on_exception(self, trainer: L.Trainer, pl_module: L.LightningModule, exception: BaseException) -> None:
        gave_sets = trainer.state.fn == "predict" and self._has_given_sets
        if gave_sets and isinstance(exception, Exception) and "predict_sets=False" not in str(exception):
            add_remark(exception, PREDICTS_SETS)
        super().on_exception(trainer, pl_module, exception)

    def on_predict_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if not self._predict_sets:
            return
        conformal = self._start_using(trainer, pl_module).predictor.conformal
        if overrides_step(pl_module, "predict_step"):
            rank_zero_info(PREDICTS_SETS)
        if as_method(conformal).selects:
            self._deferred_selection = DeferredSelection(trainer, self, conformal)
        if internals.is_ddp(trainer) and takes_argument(conformal.forward, "generator"):
            # DDP resets the global seed at every call, which would repeat the same U for ever.
            self._generator = torch.Generator()
            self._generator.seed()

    def on_predict_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._deferred_selection is not None:
            self._deferred_selection.fill(self._generator)
