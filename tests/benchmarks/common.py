"""What the benchmark commands share."""

import argparse
import gc
import json
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import scanpy as sc

import scanpy_lag as sl
from tests import metrics

MIN_TYPE_SIZE = 20  # cells; the purity of a smaller type is mostly chance


def start(description, **extra):
    """Parse the options, and silence everything but the results."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--out", type=Path, default=Path("benchmark-results"), help="results and caches"
    )
    for name, (default, text) in extra.items():
        nargs, kind = (
            ("*", type(default[0])) if isinstance(default, list) else (None, type(default))
        )
        parser.add_argument(
            f"--{name.replace('_', '-')}", type=kind, nargs=nargs, default=default, help=text
        )
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    sc.settings.verbosity, sl.settings.progress = 0, False
    return options


def seconds(function, make, repeats=5):
    """Give the best time of `function(make())`. Fresh memory is slow, so the first runs warm up."""
    times = []
    for _ in range(repeats):
        argument = make()
        begin = time.perf_counter()
        result = function(argument)
        times.append(time.perf_counter() - begin)
        del argument, result
        gc.collect()
    return min(times)


def cached(folder, function, *arguments):
    """Call `function`, or read what it gave in an earlier run. Delete the folder to start anew."""
    name = re.sub(r"\W+", "_", "-".join(map(str, (function.__name__, *arguments))))
    path = folder / f"{name}.json"
    if not path.exists():
        print(function.__name__, *arguments, file=sys.stderr, flush=True)
        path.write_text(json.dumps(function(*arguments), default=float))
    return json.loads(path.read_text())


def purity_by_type(scores, labels):
    """Give `metrics.purity` for the cells of each type that is large enough."""
    labels, k = np.asarray(labels, dtype=str), min(30, len(scores) // 25)
    alike = np.hstack(
        [
            labels[metrics.neighbours(scores[:, :n], k)] == labels[:, None]
            for n in metrics.COMPONENTS
        ]
    )
    types, sizes = np.unique(labels, return_counts=True)
    return {str(each): 100 * alike[labels == each].mean() for each in types[sizes >= MIN_TYPE_SIZE]}


def show(title, table):
    print(f"\n{title}\n{table.to_string()}", flush=True)
