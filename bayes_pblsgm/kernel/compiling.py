"""On a first run, compile the kernel's parts in other processes, while this one compiles the model."""

import gc
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack
from typing import Any, NamedTuple

import numba

from bayes_pblsgm.kernel.gaussian.density import log_density
from bayes_pblsgm.kernel.grid.bends import Bends
from bayes_pblsgm.kernel.grid.integral import integrate, integrate_in_single
from bayes_pblsgm.kernel.grid.scattered import given_knots, given_knots_in_single
from bayes_pblsgm.kernel.integrator import BLOCKS, KERNEL, PROGRAM, SURROGATE, empty
from bayes_pblsgm.kernel.jit import CACHE_DIRECTORY, unannounced
from bayes_pblsgm.threads import available_cores


class Part(NamedTuple):
    """A compiled `function` that takes seconds to compile, examples of its `arguments`, and `words` for it."""

    words: str
    function: Any
    arguments: tuple[Any, ...]

    @property
    def is_ready(self) -> bool:
        source = self.function.py_func
        pattern = f"*/{source.__module__.rpartition('.')[2]}.{source.__name__}-*.nbc"
        return bool(self.function.signatures or (CACHE_DIRECTORY and any(CACHE_DIRECTORY.glob(pattern))))

    def compile(self) -> None:
        self.function.compile(tuple(map(numba.typeof, self.arguments)))


_CONSTANTS = *empty(float, 2), PROGRAM, Bends(*empty(int, 2, 1), *empty(float, 2), *empty(int, 1, 1, 1)), BLOCKS
_OF_GRID = *empty(float, 1, 2, 2), *empty(int, 1), *empty(float, 3, 1, 2), *_CONSTANTS, *empty(float, 1), False
_OF_SCATTERED = *empty(float, 1, 2, 3, 3, 2, 1), *_CONSTANTS, *empty(float, 1)
PARTS = {
    "gaussian": Part("the likelihood", log_density, KERNEL.arguments),
    "grid": Part("the integral over exact knots", integrate_in_single, _OF_GRID),
    "precise grid": Part("the precise integral over exact knots", integrate, _OF_GRID),
    "scattered": Part("the integral over three or more knots", given_knots_in_single, _OF_SCATTERED),
    "precise scattered": Part("the precise integral over three or more knots", given_knots, _OF_SCATTERED),
    "surrogate": Part("the sampler's surrogate", SURROGATE.function, SURROGATE.arguments),
}


def compile_together(names: Collection[str], compile_model: Callable[[], object]) -> None:
    """Compile those of these `PARTS` that the cache lacks, and meanwhile call `compile_model`.

    The other processes only fill the cache. If one fails, its part is compiled here when it is first needed.
    """
    if not (missing := [name for name in names if not PARTS[name].is_ready]):
        return
    started, done, total = time.monotonic(), list[str](), len(missing) + 1
    print(f"Compiling {total} parts for this machine, which is needed only once ...", file=sys.stderr, flush=True)

    def finished(words: str) -> None:
        done.append(words)
        seconds = time.monotonic() - started
        print(f"Compiled {len(done)} of {total} after {seconds:.0f} s: {words}\n", end="", file=sys.stderr, flush=True)

    def watch(process: subprocess.Popen[bytes], name: str) -> None:
        if not process.wait():
            finished(PARTS[name].words)

    elsewhere, watchers = bool(CACHE_DIRECTORY) and available_cores() > 1, []
    with ExitStack() as stack:
        stack.enter_context(unannounced())
        for name in missing if elsewhere else ():
            stack.callback((process := _start(name)).kill)
            watchers.append(threading.Thread(target=watch, args=(process, name), daemon=True))
            watchers[-1].start()
        compile_model()
        finished("the model")
        for name in () if elsewhere else missing:
            PARTS[name].compile()
            finished(PARTS[name].words)
        for watcher in watchers:
            watcher.join()


def _start(name: str) -> subprocess.Popen[bytes]:
    quiet, path = subprocess.DEVNULL, {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-m", __name__, name]
    return subprocess.Popen(command, env=os.environ | path, stdin=quiet, stdout=quiet, stderr=quiet)


if __name__ == "__main__":
    gc.disable()
    PARTS[sys.argv[1]].compile()
