"""Checks jaxtyping's shapes at run time. The source's arrays may be JAX's or NumPy's."""

import functools
import inspect
import typing

import jaxtyping

PACKAGES = [f"fkjax.{name}" for name in ("model", "families", "kernels", "trial", "engine")]


def checked(function):
    """A type checker for jaxtyping's import hook, which holds the names' sizes within a call."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args, **kwargs):
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            require(value, signature.parameters[name].annotation, name)
        result = function(*args, **kwargs)
        require(result, signature.return_annotation, "the result")
        return result

    return call


def require(value, annotation, name, leading=""):
    if typing.get_origin(annotation) is tuple and type(value) is tuple:
        for part, kind in zip(value, typing.get_args(annotation), strict=False):
            require(part, kind, name, leading)
    elif hasattr(annotation, "_fields") and isinstance(value, annotation):
        with jaxtyping.jaxtyped("context"):  # a record's sizes are its own, and it may be batched
            for field, kind in annotation.__annotations__.items():
                require(getattr(value, field), kind, f"{name}.{field}", "*batch ")
    elif hasattr(annotation, "dim_str") and hasattr(value, "shape"):
        dimensions = leading * ("*" not in annotation.dim_str) + annotation.dim_str
        if not isinstance(value, jaxtyping.Shaped[typing.Any, dimensions]):
            raise TypeError(f"{name} has the shape {value.shape}, not {dimensions!r}")
