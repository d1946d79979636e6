"""The direction of imports, and the callbacks' use of the core."""

import ast
import re
from functools import cache
from importlib.util import resolve_name

import pytest

from torch_p2e._methods.base import BUILT_IN_METHODS

from .processes import ROOT

#: A layer may import from itself and from those before it. The longest name that fits a file is its layer.
LAYERS = [
    *["_messages", "_errors", "_check_record", "_warnings", "_random_state", "_storage"],
    *["_core", "scores", "_core.rules", "_core.sets", "_core.tasks", "_core.calibration", "_core.decisions"],
    *["_metrics", "metrics", "_data", "_methods", "baselines", "risk", "selection"],
    *["_models", "_checks", "_pipeline", "_folds", "_streams", "online", "plot", "__init__"],
]
CALLBACK_LAYERS = [
    *["_isolation", "_lightning", "_training", "_stacked", "_serving", "_returning", "_main_fit"],
    *["_life_cycle", "_evaluating", "_aggregation", "_cross", "__init__"],
]
#: These hold no conformal logic: they handle messages, files, tensors, batches and weights.
HELPERS = (
    *("_messages.", "_errors.", "_check_record.", "_warnings.", "_random_state.", "_storage.", "_data."),
    *("_core.device.", "_core.tensors.", "_models.weights.", "_models.common_weights.", "_models.loading."),
    *("_models.modes.", "_models.stacking.", "_models.agreement."),
)
#: All else that the callbacks use of the core, beside its public names. docs/architecture.md says what it is for.
INTERFACE = {
    "_pipeline.request": "Request",
    "_methods.adapter": "as_method",
    "_methods.interface": "MethodInterface takes_argument",
    "_pipeline.held_out_fit": "HeldOutData HeldOutFit",
    "_checks.held_out": "HELD_OUT require_held_out warn_of_other_samples",
    "_folds.plan": "FoldPlan FoldSettings plan_folds require_samples_in_place",
    "_folds.plan_checks": "preflight_of_folds",
    "_pipeline.preflight": "Findings",
    "_folds.cross_fit": "CrossFit TrainedFold TrainedFolds",
    "_folds.traces": "MainFit Trace WeightSnapshot snapshot_of",
    "_folds.progress": "FoldProgress",
    "_folds.saved_folds": "SavedFolds WorkFolder",
    "_models.scorer": "Scorer",
    "_models.runner": "CopyableLock Runner",
    "_models.drawing": "Members",
    "_models.processes": "Processes",
    "_models.predictor": "Predictor replace_runner require_as_saved runner_of",
    "_checks.validation": "Validation",
    "_checks.leaks": "watching",
    "_checks.overlap": "shared_samples",
    "_checks.saving": "check_saving",
    "_checks.evaluation": "Evaluation",
    "_methods.evidence": "Evidence",
    "_checks.audit": "loader_name report",
    "_pipeline.evaluating": "store_test_audits",
    "_pipeline.saving": "serving_basis",
    "_pipeline.loading": "load_state upgrade_from_run",
}
OFFERED = {f"{module}.{name}" for module, names in INTERFACE.items() for name in names.split()}
#: Members of nn.Module, NamedTuple and torch that have an underscore without being private to this project.
FOREIGN = {"_load_from_state_dict", "_apply", "_asdict", "_fields", "_replace", "_buffers", "_modules"}


def sources(folder, package):
    """Each file's syntax tree, by its dotted name."""
    return {
        ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts]): ast.parse(path.read_text())
        for path in (ROOT / folder).rglob("*.py")
    }


CORE, CALLBACKS = sources("torch_p2e", "torch_p2e"), sources("callbacks", "torch_p2e.callbacks")


def imports(name, tree):
    """The dotted name of everything imported."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
            yield from (f"{source}.{alias.name}" for alias in node.names)


def layer_of(name):
    return max((layer for layer in LAYERS if f"{name}.".startswith(f"torch_p2e.{layer}.")), key=len, default=None)


def upward_imports(name, tree):
    allowed = LAYERS[: LAYERS.index(layer_of(name)) + 1]
    ours = [found for found in imports(name, tree) if found.startswith("torch_p2e.") and layer_of(found) not in allowed]
    return ours + [found for found in imports(name, tree) if "lightning" in found.partition(".")[0]]


def upward_imports_of_callbacks(name, tree):
    own = CALLBACK_LAYERS.index(name.split(".")[2])
    layers = [found.split(".")[2] for found in imports(name, tree) if found.startswith("torch_p2e.callbacks.")]
    return [layer for layer in layers if layer not in CALLBACK_LAYERS[: own + 1]]


def taken_from_the_core(name, tree):
    found = [
        imported.removeprefix("torch_p2e.") for imported in imports(name, tree) if imported.startswith("torch_p2e._")
    ]
    return {imported for imported in found if not imported.startswith(HELPERS)}


def private_imports(name, tree):
    return taken_from_the_core(name, tree) - OFFERED


def test_the_interface_lists_nothing_that_the_callbacks_do_not_use():
    used = set().union(*(taken_from_the_core(name, tree) for name, tree in CALLBACKS.items()))
    assert not OFFERED - used


def questions_of_class(name, tree):
    """Places that ask which method a module is."""
    methods = {*BUILT_IN_METHODS, "ConformalMethod"}
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"]
    return [ast.unparse(call) for call in calls if methods & set(re.findall(r"\w+", ast.unparse(call.args[1])))]


def test_only_functions_that_take_nothing_but_sets_ask_for_a_class():
    asking = {name for name, tree in (CORE | CALLBACKS).items() if questions_of_class(name, tree)}
    assert asking == {"torch_p2e.online", "torch_p2e.plot", "torch_p2e._models.exporting"}


@cache
def private_names(tree):
    """What a file defines with an underscore: functions, classes, and attributes that it assigns."""
    defined = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    defined |= {n.attr for n in ast.walk(tree) if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)}
    defined |= {n.target.id for n in ast.walk(tree) if isinstance(n, ast.AnnAssign) and isinstance(n.target, ast.Name)}
    return {name for name in defined if name.startswith("_") and not name.startswith("__")} - FOREIGN


def borrowed_members(name, tree):
    """Private members of the core's other files that this one reaches for."""
    theirs = set().union(*(private_names(other) for other in CORE.values() if other is not tree))
    used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    used |= {imported.rpartition(".")[2] for imported in imports(name, tree)}
    return sorted(used & theirs - private_names(tree) - inherited(name))


def inherited(name):
    """What a file's classes have from their bases."""
    sources = CORE | CALLBACKS
    classes = {
        node.name: (file, node) for file, tree in sources.items() for node in tree.body if hasattr(node, "bases")
    }
    bases = [ast.unparse(base) for file, node in classes.values() if file == name for base in node.bases]
    files = {classes[base][0] for base in bases if base in classes} - {name}
    return set().union(*(private_names(sources[file]) | inherited(file) for file in files))


@pytest.mark.parametrize("check", [upward_imports, borrowed_members])
def test_the_core(check):
    assert {name: found for name, tree in CORE.items() if (found := check(name, tree))} == {}


@pytest.mark.parametrize("check", [upward_imports_of_callbacks, private_imports, borrowed_members])
def test_the_callbacks(check):
    assert {name: found for name, tree in CALLBACKS.items() if (found := check(name, tree))} == {}


@pytest.mark.parametrize(
    ("check", "name", "code"),
    [
        (upward_imports, "torch_p2e._core.rules.steps", "from ..sets.region import Region"),
        (upward_imports, "torch_p2e.plot", "import lightning.pytorch"),
        (upward_imports, "torch_p2e._folds.plan", "from ..callbacks import is_fold"),
        (upward_imports_of_callbacks, "torch_p2e.callbacks._lightning.ranks", "from .._training.data import FoldData"),
        (private_imports, "torch_p2e.callbacks._cross", "from .._core.sets.sweep import sweep"),
        (borrowed_members, "torch_p2e.callbacks._cross", "module._tables"),
    ],
)
def test_the_checks_catch_what_they_are_for(check, name, code):
    assert check(name, ast.parse(code))
