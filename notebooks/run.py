"""Execute the notebooks, and fail on any error: python notebooks/run.py [--save] [NOTEBOOK ...]."""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from ehijax.runtime.programs import has_older_code_generator


def execute(path: Path, save: bool) -> str:
    start = time.perf_counter()
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute()
    if save:
        for cell in notebook.cells:  # warnings name the paths of whoever ran it
            if "outputs" in cell:
                cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
        nbformat.write(notebook, path)
    return f"{path.name}: {time.perf_counter() - start:.0f} s"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", type=Path, nargs="*")
    parser.add_argument("--save", action="store_true", help="store the outputs in the notebooks")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    if has_older_code_generator():  # the notebooks' own `jit` then compiles in half the time
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    with ProcessPoolExecutor(2) as pool:
        print(*pool.map(execute, paths, [arguments.save] * len(paths)), sep="\n")
