"""Bayesian adaptive enrichment trials with free-knot splines, on JAX.

`__init__.pyi` lists the public interface. Its names are imported when first used, so `import fkjax`
is quick and changes no setting.
"""

import lazy_loader

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("numpyro", "plots", "__version__")]
