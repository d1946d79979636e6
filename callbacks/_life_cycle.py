"""What both callbacks share: a run's life cycle, from `setup` through a checkpoint to `teardown`."""

import copy
import os
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, ClassVar, Self

import lightning.pytorch as L
from torch import nn

from torch_p2e import Audits, Check, ConformalEnsemble
from torch_p2e._check_record import recording
from torch_p2e._checks.audit import report
from torch_p2e._models.common_weights import store_once
from torch_p2e._models.loading import Blank, stored_members
from torch_p2e._models.runner import CopyableLock
from torch_p2e._pipeline.loading import upgrade_from_run
from torch_p2e._pipeline.request import Request
from torch_p2e._pipeline.saving import serving_basis
from torch_p2e._random_state import as_seed, isolated_rng
from torch_p2e._storage import files
from torch_p2e._storage.checkpoints import check_state
from torch_p2e._storage.old_names import upgraded_callback
from torch_p2e._storage.pickling import PickledByPublicName, with_picklable_functions
from torch_p2e._storage.versions import VERSIONS, require_known_format
from torch_p2e._warnings import silently

from ._isolation.memory import memory_of
from ._isolation.repeated_warnings import RepeatedWarnings
from ._lightning import internals, private
from ._lightning.checkpoints.result_file import ResultFile
from ._lightning.checkpoints.run_locator import RunLocator, ending, folds_folder
from ._lightning.checkpoints.runs import Run
from ._lightning.internals import Callback
from ._lightning.signals import answering_signals
from ._main_fit import Recovery, untouched
from ._returning import read_run, send_run
from ._serving import restore


def new_checks() -> dict[str, Check]:
    return {"test": Check("skipped", "This check runs in trainer.test.")}


class ConformalCallback(PickledByPublicName, Callback):
    _PUBLIC_MODULE = "torch_p2e.callbacks"
    _KIND: ClassVar[str]

    # These last for one call of the Trainer.
    _undo: ExitStack
    _warnings: RepeatedWarnings
    _starting_fit: bool
    _checks: dict[str, Check]
    _earlier: Run | None  # the run that a fit resumes
    _error: Exception | None  # from the calibration, held back until the main fit has ended in full

    def __init__(
        self,
        request: Request,
        dirpath: str | os.PathLike[str] | None,
        seed: int,
        prefix: str,
        offload: bool,
        predict_sets: bool,
    ) -> None:
        if not isinstance(prefix, str) or not prefix.strip("/"):
            raise ValueError(f"Expected prefix to be a name such as 'conformal', but got {prefix!r}.")
        self._request = request
        request.announces_any_choice = True
        self._predict_sets = bool(predict_sets)
        self._seed = as_seed(seed)
        self._prefix = prefix.strip("/")
        self._offload = offload
        self._locator = RunLocator(self._prefix, self.state_key, None if dirpath is None else files.absolute(dirpath))
        self._run: Run | None = None
        self._loaded: Mapping[str, Any] | None = None  # waits for a module to build the members from
        self._inherited: L.LightningModule | None = None  # the untrained module, from an earlier spawned fit
        self._result_file = ResultFile()
        self._lock = CopyableLock()
        self._forget_stage()

    @property
    def predictor(self) -> ConformalEnsemble:
        """The calibrated models. `predictor(x)` gives sets. It is on the CPU whenever no Trainer is using it."""
        self._collect_result()
        return self._require_predictor()

    def _require_predictor(self) -> ConformalEnsemble:
        if self._run is None or self._run.predictor is None:
            advice = (self._run and self._run.failure) or (
                "Run trainer.fit with it first, or give trainer.test or trainer.predict the ckpt_path= of such a "
                "run. A weights-only checkpoint does not lead to the calibration: use the callback's own. Without "
                "a Trainer, use load_predictor. If a framework copies its callbacks, ask the copy in its Trainer."
            )
            raise ValueError(f"Expected {self._KIND} to be calibrated, but it is not. {advice}")
        return self._run.predictor

    @property
    def audit(self) -> Audits:
        """The measured coverage on the "validation" samples, and on the "test" samples of the latest `trainer.test`.

        Each has the number of `rows`, their `coverage`, the `promised` 1 - alpha, a `p_value` that bounds how often a
        valid calibration would look this bad, and whether it `passed`. A key is missing where there were no such
        samples.

        `audit.usefulness` compares the members with sets that ignore the inputs, with the fitted module and with their
        starting weights. `audit.checks` has the status of every check: see docs/checks.md.
        """
        self._collect_result()
        if self._run is None or self._run.predictor is None:
            return Audits()
        return self._run.predictor.audit

    @property
    def checkpoint_path(self) -> str | None:
        """The complete checkpoint written after calibration; None before, or if checkpointing is off."""
        self._collect_result()
        return None if self._run is None else self._run.checkpoint_path

    # What each callback defines.

    def _before_fit(self, trainer: L.Trainer, module: L.LightningModule, run: Run) -> None:
        """Reject what cannot work, before any training."""
        raise NotImplementedError

    def _calibrate_after_fit(self, trainer: L.Trainer, module: L.LightningModule, run: Run) -> None:
        raise NotImplementedError

    def _blank_members(self, module: L.LightningModule, count: int) -> Sequence[Blank]:
        """One for each member, for stored weights to fill."""
        raise NotImplementedError

    # Fitting.

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        internals.require_supported_strategy(trainer)
        peers = [peer for peer in internals.callbacks_of(trainer) if isinstance(peer, ConformalCallback)]
        if sum(peer._prefix == self._prefix for peer in peers) > 1:
            raise ValueError(
                f"Expected each conformal callback to have its own prefix=, but two have {self._prefix!r}."
            )
        self._collect_result()
        run = memory_of(pl_module).get(self.state_key)
        if self._run is None and run and (run.predictor is None or self._request.could_have_made(run.predictor)):
            self._run = run
        self._starting_fit = stage == "fit"

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        with answering_signals(trainer, None), self._warnings.holding_back(), untouched(trainer, self._users_objects()):
            earlier = self._earlier = self._resumed_run(trainer, pl_module)
            run = self._locator.next_run(trainer, earlier)
            self._checks = new_checks()
            with recording(self._checks):
                self._before_fit(trainer, pl_module, run)
        if earlier is None:
            run.began = time.time()  # the dry run's files are not the main fit's
        if earlier and earlier.finished and earlier.finished["limits"] == ending(trainer)["limits"]:
            trainer.should_stop = True  # Lightning forgets that a fit has stopped early
        self._starting_fit = False
        self._adopt(run, trainer)

    def _users_objects(self) -> list[object]:
        return list(self._request.reader.functions.values())

    def _resumed_run(self, trainer: L.Trainer, module: L.LightningModule) -> Run | None:
        """The run of the checkpoint; or the last one, if its calibration failed and the same fit is called again."""
        state = self._loaded
        self._loaded = None
        run = self._run
        if trainer.ckpt_path is not None:
            return None if state is None else self._open(trainer, module, state)
        return run if run and run.finished and trainer.global_step and run.finished == ending(trainer) else None

    def on_fit_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        run = self._run
        assert run is not None
        finished = run.finished = ending(trainer)
        with isolated_rng(), recording(self._checks):
            recovery = Recovery(trainer, run)
            try:
                with answering_signals(trainer, recovery.checkpoint), self._warnings.ignoring_shown():
                    self._calibrate_after_fit(trainer, pl_module, run)
                    run.finished = None
                    self._save(trainer, run)
            except BaseException as error:  # noqa: BLE001
                run.finished = finished
                self._error = recovery.from_error(error)
        report(self.audit)

    def _adopt(self, run: Run, trainer: L.Trainer) -> None:
        self._run = run
        # `configure_callbacks` makes a new callback for each of fit, test and predict.
        if internals.overrides(trainer, trainer.lightning_module, "configure_callbacks"):
            memory_of(trainer.lightning_module)[self.state_key] = run

    def _new_predictor(self, models: Sequence[nn.Module], state: Mapping[str, Any]) -> ConformalEnsemble:
        """To load a predictor's `state` into."""
        conformal = self._request.module_to_load(state)
        return ConformalEnsemble(models, conformal, **self._request.reader.functions, offload=self._offload).eval()

    def _install(self, run: Run, predictor: ConformalEnsemble, provenance: dict[str, str]) -> None:
        run.provenance = provenance | serving_basis(predictor)
        run.predictor = predictor

    # Stored state.

    @property
    def state_key(self) -> str:
        return f"{self._KIND}[{self._prefix}]"

    def state_dict(self) -> dict[str, Any]:
        self._collect_result()
        if self._loaded is not None:
            return dict(self._loaded)
        # A learning-rate finder saves and restores as a fit starts, which must not look like resuming the last run.
        return {} if self._run is None or self._starting_fit else self._run.state()

    def on_save_checkpoint(self, trainer: L.Trainer, pl_module: L.LightningModule, checkpoint: dict[str, Any]) -> None:
        """`torch.save` writes a tensor once, however many names it has."""
        states = checkpoint.get("callbacks", {})
        holders = []
        for peer in internals.callbacks_of(trainer):
            state = states.get(peer.state_key, {}) if isinstance(peer, ConformalCallback) else {}
            for name in filter(state.get, ("initial", "predictor")):
                state[name] = copy.copy(state[name])  # it may be the run's own
                holders.append(state[name])
        if holders:
            store_once(checkpoint["state_dict"].values(), holders)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_state(state_dict)
        if "predictor" in state_dict:
            self._request.require_loadable(state_dict["predictor"])
        self._loaded = state_dict

    def _open(self, trainer: L.Trainer, module: L.LightningModule, state: Mapping[str, Any]) -> Run:
        """The run that a loaded checkpoint belongs to, with its calibration if it has one."""
        run = self._run
        if run and run.predictor and state["run"] in (run.name, *run.resumes) and "predictor" not in state:
            return run
        run, fullest = self._locator.locate(trainer, state)
        if "predictor" in fullest:
            members = stored_members(self._blank_members(module, fullest["members"]), fullest)
            blank = self._new_predictor(members, fullest["predictor"])
            run.predictor = restore(blank, fullest, internals.datamodule_of(trainer), trainer)
        return run

    def _save(self, trainer: L.Trainer, run: Run) -> None:
        if run.directory is not None:
            self._locator.save(trainer, run, private.full_checkpoint(trainer))
        folds_folder(trainer, run).remove()

    def _collect_result(self) -> None:
        def collect() -> None:
            if (result := self._result_file.collect()) is not None:
                self._run = read_run(result, self._new_predictor)
                self._inherited = result.get("untrained")

        self._lock.run(collect)

    # Pickles hold the arguments and plain values, so that they name no private class.

    def _arguments(self) -> dict[str, Any]:
        """Those that build a callback like this one."""
        return self._request.arguments() | {
            "dirpath": self._locator.dirpath,
            "seed": self._seed,
            "prefix": self._prefix,
            "offload": self._offload,
            "predict_sets": self._predict_sets,
        }

    def _attributes_from(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Those of a new callback of our own class, without what a user's subclass adds."""
        ours = next(kind for kind in type(self).__mro__ if "_KIND" in vars(kind))
        with silently():
            return dict(vars(ours(**arguments)))

    def __getstate__(self) -> dict[str, Any]:
        self._collect_result()
        arguments = self._arguments()
        ours = {*self._attributes_from(arguments), "_log", "log_dict"}  # Lightning assigns these two
        return {
            **VERSIONS,
            "arguments": with_picklable_functions(arguments),
            "run": self._run and vars(self._run),
            "loaded": self._loaded,
            "inherited": self._inherited,
            "result_file": vars(self._result_file),
            "attributes": with_picklable_functions({k: value for k, value in vars(self).items() if k not in ours}),
        }

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if "_conformal" in pickled:
            pickled = upgraded_callback(pickled, type(self))
        else:
            require_known_format(pickled["format_version"], "the pickled callback")
        vars(self).update(pickled["attributes"] | self._attributes_from(pickled["arguments"]))
        vars(self._result_file).update(pickled["result_file"])
        self._loaded = pickled["loaded"]
        self._inherited = pickled["inherited"]
        if pickled["run"] is None:
            return
        audits = pickled["run"].pop("audits", None)
        run = self._run = Run(**pickled["run"])
        if run.predictor is None or run.provenance is None:
            return
        upgrade_from_run(run.predictor, audits, run.provenance)
        if "treatment" not in run.provenance:
            self._loaded = self._loaded or run.state()  # as from a checkpoint, the next Trainer gives it batch hooks

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy gets no results from the processes that the original has started."""
        copied = memo[id(self)] = object.__new__(type(self))
        copied.__setstate__(copy.deepcopy(self.__getstate__() | {"result_file": {}}, memo))
        return copied

    # Ending a call of the Trainer.

    def teardown(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        error = self._error
        self._end_stage()
        if internals.runs_in_child_processes(trainer):
            if trainer.local_rank == 0 and self._run is not None:
                send_run(self._result_file, self._run, self._inherited)
        elif error is not None:
            internals.raise_after_teardown(trainer, error)

    def on_exception(self, trainer: L.Trainer, pl_module: L.LightningModule, exception: BaseException) -> None:
        self._loaded = None
        self._end_stage()

    def _end_stage(self) -> None:
        self._undo.close()
        if self._run is not None and self._run.predictor is not None:
            self._run.predictor.cpu()
        self._forget_stage()

    def _forget_stage(self) -> None:
        self._undo = ExitStack()
        self._warnings = RepeatedWarnings()
        self._starting_fit = False
        self._earlier = None
        self._error = None
        self._checks = {}
