"""Speed and memory, as ratios within one run. `docs/performance.md` has the commands and figures.

Importing this package confines JAX and BLAS to one thread, as in fkjax's own workers.
"""

import os

from fkjax.runtime import machine

for _name, _value in machine.ONE_THREAD.items():
    os.environ.setdefault(_name, _value)
