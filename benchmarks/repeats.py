"""Running the repeats of an experiment as Prefect tasks: here, one at a time, or on a Dask cluster."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from cipherfill.flows.plumbing.connection import prefect_api

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


def repeat(trial: Callable[[Job], Outcome], jobs: Sequence[Job], dask: str | None) -> list[Outcome]:
    """`dask` is a scheduler's address. Its workers must be able to import `trial` and reach Prefect."""
    with prefect_api():
        from prefect import flow, task
        from prefect.cache_policies import NO_CACHE

        @flow(name="benchmark repeats", task_runner=_runner(dask), persist_result=False)
        def repeats() -> list[Outcome]:
            return list(task(trial, cache_policy=NO_CACHE, persist_result=False).map(jobs).result())

        return repeats()


def _runner(dask: str | None) -> Any:
    if dask is None:
        from prefect.task_runners import ThreadPoolTaskRunner

        # The trials hold the interpreter's lock for most of their time, so more threads would not help.
        return ThreadPoolTaskRunner(max_workers=1)
    from prefect_dask import DaskTaskRunner

    return DaskTaskRunner(address=dask)
