"""Running replications, here or on a Dask cluster, and keeping what has finished."""

import warnings
from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from studies import results
from studies.design import CONDITIONS, REPLICATIONS, replication
from studies.methods import METHODS, Row


class Task(NamedTuple):
    """One method on one data set."""

    study: str
    method: str
    condition: str
    replication: int


def run(
    study: str,
    methods: Sequence[str],
    folder: Path,
    replications: int = REPLICATIONS,
    client: Any = None,
) -> int:
    """Run what `folder` lacks, saving after every fit, and return how many fits that was.

    Conditions and methods take turns, so that a run cut short has some of each.
    """
    done = {method: results.finished(folder, study, method) for method in methods}
    tasks = [
        Task(study, method, condition.label, number)
        for number in range(1, replications + 1)
        for condition in CONDITIONS[study]
        for method in done
    ]
    left = [task for task in tasks if (task.condition, task.replication) not in done[task.method]]
    outcomes = (measure(task) for task in left) if client is None else _on_cluster(left, client)
    bar = tqdm(desc=f"study {study}", total=len(tasks), initial=len(tasks) - len(left), unit="fit")
    with closing(outcomes), bar:
        for task, rows in outcomes:
            results.add(folder, study, task.method, pd.DataFrame(rows))
            bar.update()
    return len(left)


def measure(task: Task) -> tuple[Task, list[Row]]:
    """Fit on one thread."""
    data = replication(task.study, task.condition, task.replication)
    # A poor fit is a result like any other, and its measures tell of it.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        rows = METHODS[task.method](data)
    keys = {"condition": task.condition, "replication": task.replication, "method": task.method}
    return task, [keys | row for row in rows]


def _on_cluster(tasks: list[Task], client: Any) -> Generator[tuple[Task, list[Row]]]:
    from distributed import as_completed

    futures = [
        client.submit(measure, task, priority=-task.replication, pure=False) for task in tasks
    ]
    try:
        for future in as_completed(futures):
            yield future.result()
    finally:
        client.cancel(futures)
