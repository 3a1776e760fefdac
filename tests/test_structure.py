"""The folders import one way, in the order of docs/architecture.md."""

import ast
import re

from helpers import ROOT

from pulse.config.keys import METHODS, NETS

PACKAGE = ROOT / "pulse"
MODULES = [path for path in PACKAGE.rglob("*.py") if not path.name.startswith("__")]
#: The folders from the top down.
ORDER = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.M)


def imported_folders(path):
    for node in ast.walk(ast.parse(path.read_text())):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        folders = [name.split(".")[1] for name in names if name.startswith("pulse.")]
        yield from (folder for folder in folders if folder in ORDER)


def test_the_page_lists_every_folder():
    assert sorted(ORDER) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


def test_no_folder_imports_from_one_above_it():
    upwards = [
        f"{path.relative_to(ROOT)} imports {folder}"
        for level, own in enumerate(ORDER)
        for path in (PACKAGE / own).rglob("*.py")
        for folder in imported_folders(path)
        if ORDER.index(folder) < level
    ]
    assert not upwards
    for path in set(MODULES) & set(PACKAGE.glob("*.py")):
        assert not set(imported_folders(path)), path


def test_the_trainer_names_no_method_or_net():
    for path in (PACKAGE / "training").glob("*.py"):
        tree = ast.parse(path.read_text())
        constants = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
        assert constants.isdisjoint({*METHODS, *NETS}), path


def test_the_docs_list_the_keys_that_each_method_and_net_reads():
    page = (ROOT / "docs/method.md").read_text().split("## Which keys")[1]
    listed = {
        name: re.findall(r"`(\w+)`", keys)
        for names, keys in re.findall(r"^\| (`.*`) \| (.*) \|$", page, re.M)
        for name in re.findall(r"`(\w+)`", names)
    }
    for name, entry in (METHODS | NETS).items():
        assert listed[name] == entry.keys, name
