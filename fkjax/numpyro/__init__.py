"""Free-knot terms in numpyro models, and the kernel that samples them. See `docs/composing.md`."""

from fkjax.numpyro.kernel import FreeKnotKernel
from fkjax.numpyro.terms import Terms

__all__ = ["FreeKnotKernel", "Terms"]
