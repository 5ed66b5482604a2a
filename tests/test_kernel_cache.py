"""Compiled kernels on disk, tried in a small package that is laid out as ours."""

import ast
import errno
import os
import runpy
from pathlib import Path

import numba
import numpy as np
import pytest

import harq_gym
from harq_gym._runtime import compiling, sources

KERNEL = """
from harq_gym._runtime.compiling import compiled

@compiled
def total(values):
    return FACTOR * values[0] + values[1]
"""
INTEGERS = np.array([1, 5])
REALS = np.array([1.5, 5.0])
COMPILERS = {"compiled", "compiled_in_place", "inlined", "CompiledWhenBusy"}


@pytest.fixture
def package(tmp_path, monkeypatch):
    for folder in ("link", "mdp", "plots"):
        (tmp_path / folder).mkdir()
    (tmp_path / "mdp" / "kernel.py").write_text(KERNEL)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sources, "_PACKAGE", tmp_path)
    monkeypatch.setattr(sources, "_sources", sources._sources.__wrapped__)
    return tmp_path


def fresh_kernel(package, factor=2, home="link"):
    """The kernel as a new process would import it, with a constant from another file."""
    constants = package / home / "constants.py"
    constants.write_text(f"FACTOR = {factor}")
    imported = runpy.run_path(str(constants))
    kernel = str(package / "mdp" / "kernel.py")
    return runpy.run_path(kernel, imported, run_name="harq_gym.mdp.markov_chain")["total"]


def test_a_kernel_is_kept_while_only_other_subpackages_change(package):
    fresh_kernel(package)(INTEGERS)
    (package / "plots" / "style.py").write_text("WIDTH = 3")
    again = fresh_kernel(package)
    assert again(INTEGERS) == 7
    assert len(again.stats.cache_hits) == 1


@pytest.mark.parametrize("home", ["link", "mdp"])
def test_an_edit_or_an_upgrade_of_another_file_meets_no_stale_kernel(package, home):
    assert fresh_kernel(package, 2, home)(INTEGERS) == 7
    assert fresh_kernel(package, 3, home)(INTEGERS) == 8


def test_code_that_a_race_left_under_another_signature_is_not_run(package):
    kernel = fresh_kernel(package)
    kernel(INTEGERS)
    kernel(REALS)
    for_integers, for_reals = sorted(package.rglob("*.nbc"))
    for_reals.write_bytes(for_integers.read_bytes())
    assert fresh_kernel(package)(REALS) == 8


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("length", [0, 99])
def test_a_damaged_file_is_compiled_again(package, pattern, length):
    fresh_kernel(package)(INTEGERS)
    (path,) = package.rglob(pattern)
    path.write_bytes(path.read_bytes()[:length])
    assert fresh_kernel(package)(INTEGERS) == 7


@pytest.mark.parametrize(
    ("call", "code"), [("os.makedirs", errno.EROFS), ("os.replace", errno.ENOSPC)]
)
def test_a_read_only_or_full_disk_only_costs_time(package, monkeypatch, call, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(call, refuse)
    assert fresh_kernel(package)(INTEGERS) == 7
    assert not list(package.rglob("*.nb?"))


def compiled_parts(tree):
    """A module's kernels and their pieces, and the constants that those may read."""
    handed_over = {
        ast.unparse(node.args[0])
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in COMPILERS
    }
    functions = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
        and (node.name in handed_over or COMPILERS & set(map(ast.unparse, node.decorator_list)))
    ]
    constants = [node for node in tree.body if isinstance(node, ast.Assign | ast.AnnAssign)]
    return functions + constants if functions else []


def subpackages_compiled_into(path):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    homes = {
        alias.asname or alias.name: f"{node.module}.{alias.name}".split(".")[1]
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and str(node.module).startswith("harq_gym")
        for alias in node.names
    }
    nodes = [node for part in compiled_parts(tree) for node in ast.walk(part)]
    return {homes[node.id] for node in nodes if isinstance(node, ast.Name) and node.id in homes}


def test_kernels_use_only_the_subpackages_whose_digest_they_carry():
    root = Path(harq_gym.__file__).parent
    assert "link" in subpackages_compiled_into(root / "envs" / "kernel.py")
    for path in root.rglob("*.py"):
        allowed = {path.relative_to(root).parts[0], *compiling.SHARED_BY_KERNELS}
        assert subpackages_compiled_into(path) <= allowed, path
