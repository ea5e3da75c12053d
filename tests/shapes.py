"""Checks jaxtyping's shapes at run time. The source's arrays may be JAX's or NumPy's."""

import functools
import inspect
import typing

import jaxtyping

CORE = "model", "clocks", "likelihoods", "contrasts", "families", "kernels", "trial", "engine"
PACKAGES = [f"fkjax.{name}" for name in CORE]


def install():
    """jaxtyping would wrap every function, and bind its signature on each call."""
    jaxtyped = jaxtyping.jaxtyped

    def where_needed(*context, **options):
        if context:
            return jaxtyped(*context, **options)
        return lambda each: jaxtyped(each, **options) if states_shapes(each) else each

    jaxtyping.jaxtyped = where_needed
    jaxtyping.install_import_hook(PACKAGES, "tests.shapes.checked")


def checked(function):
    """A type checker for jaxtyping's import hook, which holds the names' sizes within a call."""
    signature = inspect.signature(function)
    kinds = {name: each.annotation for name, each in signature.parameters.items()}

    @functools.wraps(function)
    def call(*args, **kwargs):
        for name, value in (*zip(kinds, args, strict=False), *kwargs.items()):
            require(value, kinds.get(name), name)
        result = function(*args, **kwargs)
        require(result, signature.return_annotation, "the result")
        return result

    return call


def states_shapes(definition):
    return any(map(has_shapes, getattr(definition, "__annotations__", {}).values()))


def has_shapes(annotation):
    if typing.get_origin(annotation) is tuple:
        return any(map(has_shapes, typing.get_args(annotation)))
    is_record = hasattr(annotation, "_fields")
    return states_shapes(annotation) if is_record else hasattr(annotation, "dim_str")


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
