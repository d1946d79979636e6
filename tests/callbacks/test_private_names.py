"""The private parts of Lightning that the callbacks use: all are named here, and all are there."""

import ast
import re
from pathlib import Path

import lightning.pytorch
import pytest
import pytorch_lightning

from torch_p2e.callbacks._lightning import private

from ..test_structure import CALLBACKS, CORE, private_names
from .project import Regressor, loader, trainer

#: Each object, as an expression, with what is used of it.
USED = {
    "trainer": "_default_root_dir _val_check_time_interval",
    "trainer._accelerator_connector": "cluster_environment use_distributed_sampler",
    "trainer._callback_connector": "_attach_model_callbacks _reorder_callbacks",
    "trainer._checkpoint_connector": "_ckpt_path _user_managed _loaded_checkpoint dump_checkpoint",
    "trainer._data_connector._datahook_selector": "datamodule",
    "trainer._signal_connector": "_slurm_sigusr_handler_fn",
    "trainer.fit_loop._data_source": "instance name is_defined",
    "trainer.fit_loop.epoch_loop.val_loop._data_source": "instance name is_defined",
    "trainer.test_loop._data_source": "instance name is_defined",
    "module": "_compiler_ctx _current_fx_name _hparams _metric_attributes _trainer",
    "L.core.optimizer": "_configure_optimizers _configure_schedulers_automatic_opt",
    "L.strategies.DDPStrategy()": "_ddp_kwargs _layer_sync _start_method",
    "L.utilities.CombinedLoader([])": "_mode",
    "L.callbacks.BatchSizeFinder()": "_early_exit",
    "L.callbacks.EarlyStopping('loss')": "_check_on_train_epoch_end _evaluate_stopping_criteria",
    "L.callbacks.LearningRateFinder()": "_early_exit",
    "L.callbacks.ModelCheckpoint()": "_every_n_epochs _save_on_train_epoch_end _last_global_step_saved "
    "_last_time_checked _last_checkpoint_saved _defer_save_until_validation",
    "L.callbacks.Timer()": "_duration _offset",
}
NAMED = set(re.findall(r"\b_\w+", " ".join([*USED, *USED.values()])))
BOTH = pytest.mark.parametrize("package", [lightning.pytorch, pytorch_lightning], ids=lambda package: package.__name__)


def underscored(tree):
    """Attributes, keywords, imports and strings that look private."""
    found = set()
    for node in ast.walk(tree):
        field = {ast.Attribute: "attr", ast.keyword: "arg", ast.alias: "name", ast.Constant: "value"}.get(type(node))
        if field and re.fullmatch(r"_[a-zA-Z]\w*", str(getattr(node, field))):
            found.add(getattr(node, field))
    return found


@BOTH
def test_each_is_there(package):
    module = type("Module", (Regressor, package.LightningModule), {})()
    (run := trainer(package=package, max_epochs=1)).fit(module, loader(16))
    names = {"L": package, "trainer": run, "module": module}
    gone = [
        (code, name) for code, used in USED.items() for name in used.split() if not hasattr(eval(code, names), name)
    ]
    assert gone == []


def test_the_list_is_that_of_the_one_file_that_uses_them():
    assert underscored(ast.parse(Path(private.__file__).read_text())) == NAMED


def test_no_other_file_uses_any():
    """Lightning's private names are those that its source defines, and that are neither ours nor torch's."""
    source = "".join(file.read_text() for file in Path(lightning.pytorch.__file__).parent.rglob("*.py"))
    lightnings = set(re.findall(r"(?:self\.|def |class )(_[a-zA-Z]\w*)", source))
    ours = set().union(*map(private_names, [*CALLBACKS.values(), *CORE.values()]))
    torchs = {"_iterator", "_modules", "_parameters", "_buffers", "_version"}
    others = {name: tree for name, tree in CALLBACKS.items() if name != private.__name__}
    found = {name: underscored(tree) & (lightnings - ours - torchs) for name, tree in others.items()}
    assert {name: used for name, used in found.items() if used} == {}


def test_a_name_that_is_gone_is_not_written_in_silence():
    run = trainer()
    del run._checkpoint_connector._user_managed
    with pytest.raises(RuntimeError, match="_user_managed, but this release of Lightning lacks it"):
        private.never_resume(run)
