"""On a first run, compile the kernel in a second process while this one compiles the model."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from bayes_pblsgm.kernel.integrator import INTEGRATE, KERNEL
from bayes_pblsgm.kernel.jit import CACHE_DIRECTORY, COMPILING
from bayes_pblsgm.threads import available_cores


@contextmanager
def kernel_compiling_meanwhile() -> Iterator[None]:
    """That process only fills the cache. If it fails, the kernel is compiled here when it is first needed."""
    if not CACHE_DIRECTORY or any(CACHE_DIRECTORY.glob("*/*.log_density-*.nbc")) or available_cores() < 2:
        yield
        return
    print(COMPILING.format("the likelihood"), file=sys.stderr, flush=True)
    quiet, path = subprocess.DEVNULL, {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(command, env=os.environ | path, stdin=quiet, stdout=quiet, stderr=quiet) as process:
        try:
            yield
            INTEGRATE.link()
            process.wait()
        finally:
            process.kill()


if __name__ == "__main__":
    KERNEL.link()
