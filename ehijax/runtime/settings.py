"""`configure`: the cache, the cores and the executor."""

from concurrent.futures import Executor

from ehijax.core import checks
from ehijax.errors import InputError
from ehijax.runtime import cache as cache_folder
from ehijax.runtime.cores import MAX_CORES, use_cores
from ehijax.runtime.executors import use_executor


def configure(
    cache: bool = True, cores: int | None = None, executor: Executor | None = None
) -> None:
    """Keep compiled programs for later runs, and choose where long work goes.

    It may be called at any time. Each call sets all three.

    Args:
        cache: keep compiled programs and simulated tables in your cache folder, which is
            `~/.cache/ehijax` on Linux, and load them from there.
        cores: how many cores share long work. The default is all that the process may use.
        executor: any `concurrent.futures.Executor`, such as a Dask client's `get_executor()`.
            Bands, scans, maps and toys then run on its workers. A pool of processes must spawn
            them, as JAX does not survive a fork.

    >>> ehi.configure()
    """
    if not isinstance(cache, bool):
        raise InputError(
            f"cache must be True or False, not {cache!r}; XDG_CACHE_HOME moves its folder"
        )
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}; of"
            " a Dask client, give client.get_executor()"
        )
    use_cores(None if cores is None else checks.count("cores", cores, 1, MAX_CORES))
    use_executor(executor)
    cache_folder.switch(cache)
