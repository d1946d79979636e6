"""The direction of imports, and the callbacks' use of the core."""

import ast
from functools import cache
from importlib.util import resolve_name

import pytest

from .processes import ROOT

#: A layer may import from itself and from those before it.
LAYERS = [
    "_device",
    "_extremes",
    "_portable",
    "_pickling",
    "_old_names",
    "_messages",
    "_check_record",
    "_warnings",
    "_random_state",
    "_storage",
    "_arrays",
    "_options",
    "_inputs",
    "_targets",
]
LAYERS += [
    "scores",
    "_rules",
    "_sets",
    "_tasks",
    "_calibration",
    "_decisions",
    "_modules",
    "baselines",
    "risk",
    "selection",
    "_reading",
    "_models",
    "_checks",
    "_ensembles",
    "_folds",
]
LAYERS += ["_metrics", "metrics", "_streams", "online", "plot", "_entry_points", "__init__"]
CALLBACK_LAYERS = [
    "_isolation",
    "_lightning",
    "_store",
    "_running",
    "_checks",
    "_folds",
    "_stacked",
    "_evidence",
    "_together",
    "_serving",
    "_returning",
    "_main_fit",
]
CALLBACK_LAYERS += ["_life_cycle", "_evaluating", "_aggregation", "_cross", "__init__"]
#: The callbacks are clients of these. Of the layers that make sets and read batches they see `_entry_points` alone.
SERVICES = [
    "_pickling",
    "_old_names",
    "_messages",
    "_check_record",
    "_warnings",
    "_random_state",
    "_storage",
    "_models",
    "_checks",
    "_ensembles",
    "_folds",
    "_entry_points",
]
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


def upward_imports(name, tree):
    own = LAYERS.index(name.split(".")[1])
    parts = [imported.split(".") for imported in imports(name, tree)]
    ours = [part[1] for part in parts if part[0] == "torch_p2e" and part[1] not in LAYERS[: own + 1]]
    return ours + [part[0] for part in parts if "lightning" in part[0]]


def upward_imports_of_callbacks(name, tree):
    own = CALLBACK_LAYERS.index(name.split(".")[2])
    layers = [found.split(".")[2] for found in imports(name, tree) if found.startswith("torch_p2e.callbacks.")]
    return [layer for layer in layers if layer not in CALLBACK_LAYERS[: own + 1]]


def private_imports(name, tree):
    private = [imported for imported in imports(name, tree) if imported.startswith("torch_p2e._")]
    return [imported for imported in private if imported.split(".")[1] not in SERVICES]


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
    bases = [CALLBACKS["torch_p2e.callbacks._life_cycle"], CORE["torch_p2e._models.scoring"]]
    return set().union(*map(private_names, bases)) if name in CALLBACKS else set()


@pytest.mark.parametrize("check", [upward_imports, borrowed_members])
def test_the_core(check):
    assert {name: found for name, tree in CORE.items() if (found := check(name, tree))} == {}


@pytest.mark.parametrize("check", [upward_imports_of_callbacks, private_imports, borrowed_members])
def test_the_callbacks(check):
    assert {name: found for name, tree in CALLBACKS.items() if (found := check(name, tree))} == {}


@pytest.mark.parametrize(
    ("check", "name", "code"),
    [
        (upward_imports, "torch_p2e._rules.steps", "from .._sets.region import Region"),
        (upward_imports, "torch_p2e.plot", "import lightning.pytorch"),
        (upward_imports, "torch_p2e._folds.plan", "from ..callbacks import is_fold"),
        (upward_imports_of_callbacks, "torch_p2e.callbacks._lightning.ranks", "from .._folds.data import FoldData"),
        (private_imports, "torch_p2e.callbacks._cross", "from .._inputs import warn"),
        (borrowed_members, "torch_p2e.callbacks._cross", "module._tables"),
    ],
)
def test_the_checks_catch_what_they_are_for(check, name, code):
    assert check(name, ast.parse(code))
