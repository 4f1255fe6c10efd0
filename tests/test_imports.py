"""Imports point one way: each layer may use only those before it."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
ORDER = {
    "recon": "generics errors findings evidence conjugate_gradients backends spelling adoption withholding options "
    "smoothness shading priors encodings coils checks models reference spikes mirrored_echoes solver proximal "
    "first_look memory problem protocol off_resonance methods comparison result run arrays api",
    "gadgets": "version own_recon mrd intake applications settings pipeline outputs online",
    "phasecycle": "readers export scans study simulate packaging doctor cli",
}
LAYERS = [f"{package}.{name}" for package, names in ORDER.items() for name in names.split()]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("recon", "gadgets", "phasecycle")
    for path in (ROOT / package).rglob("*.py")
}


def imports_of(tree):
    """All of them, also those inside functions and those for types alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in MODULES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def layer_of(module):
    return LAYERS.index(".".join(module.split(".")[:2]))


def test_no_module_imports_a_later_layer():
    upwards = [
        (module, other)
        for module, path in MODULES.items()
        for other in imports_of(ast.parse(path.read_text()))
        if "." in module and "." in other and other in MODULES and layer_of(other) > layer_of(module)
    ]
    assert not upwards


def test_there_is_no_circle():
    graph = {name: set(imports_of(ast.parse(path.read_text()))) - {name} for name, path in MODULES.items()}
    assert set(MODULES) <= set(TopologicalSorter(graph).static_order())


def test_the_package_and_its_commands_import_no_solver():
    program = (
        "import sys, phasecycle.cli, phasecycle, recon.errors; assert not {'numpy', 'recon.run'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_script_named_recon_can_import_phasecycle(tmp_path):
    (tmp_path / "recon.py").write_text("import phasecycle\nprint(phasecycle.Options().solver)")
    (tmp_path / "other.py").write_text("import recon")

    def run(script):
        return subprocess.run([sys.executable, tmp_path / script], capture_output=True, text=True, cwd=tmp_path)

    assert run("recon.py").stdout == "fast\n"
    assert "rename that module" in run("other.py").stderr


def test_coverage_is_imported_before_numba_can_do_so_on_a_thread(tmp_path):
    (tmp_path / "coverage.py").touch()
    program = "import sys, gadgets.online.session; assert 'coverage' in sys.modules and 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True, cwd=tmp_path)
