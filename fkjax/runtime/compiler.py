"""Steering the compiler, and sharing its work among processes."""

import hashlib
import inspect
import re
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, partial, wraps
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fkjax.runtime.recall import recalled

T = TypeVar("T")
# Given a program's name and whether to wait, yields whether this process now holds it alone.
Claim = Callable[[str, bool], AbstractContextManager[bool]]

_Options = tuple[tuple[str, Any], ...]
_QUICK = (
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_use_fusion_emitters", False),
)
_HOT = *_QUICK, ("xla_cpu_prefer_vector_width", 512)


class Step(NamedTuple):
    """A program that a run would call."""

    hot: bool
    jitted: Callable[[str], Any]  # for a platform
    args: Any  # with shapes in the place of arrays that other programs make

    def compile(self) -> Any:
        return self.jitted(_platform()).lower(*self.args).compile()


_Plan = dict[str, Step]
_claim: ContextVar[Claim | None] = ContextVar("claim", default=None)
_plan: ContextVar[_Plan | None] = ContextVar("plan", default=None)
_compiled: WeakKeyDictionary[Any, set[Hashable]] = WeakKeyDictionary()


def once(compute: Callable[[], Any], shape: tuple[int, ...], dtype: Any = float) -> Array:
    """Keep XLA from fusing `compute` into its users, which would repeat it or not vectorise it.

    Only a CPU needs this, and a GPU would wait for its host at the branch.
    """

    def apart() -> Array:
        return lax.cond(lax.optimization_barrier(True), compute, lambda: jnp.zeros(shape, dtype))

    return lax.platform_dependent(cpu=apart, default=compute)


def repeat(needed: Array, most: int, step: Callable[[Array, T], T], start: T) -> T:
    """A loop whose steps change nothing past those that are `needed`.

    A CPU stops there. A GPU takes the `most`, as it would wait for its host to learn the number.
    """
    loop = partial(lax.fori_loop, 0, body_fun=step, init_val=start)
    return lax.platform_dependent(cpu=lambda: loop(needed), default=lambda: loop(most))


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """For one real data set: in float64, with results in NumPy. Not within a jit.

    It takes half the usual time to compile, and a tenth more to run. It runs on the CPU unless a
    device has been named, so that reading a result wakes no GPU.
    """
    if inspect.ismethod(function):  # so that equal objects compile it once
        function = _method_of(function.__self__, function.__func__)

    @wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        with jax.enable_x64(True), preferring("cpu"):
            return jax.device_get(_jitted(function, _QUICK, _platform())(*args, **named))

    return call


_method_of = cache(lambda owner, function: function.__get__(owner))


def preferring(platform: str) -> AbstractContextManager[Any]:
    """Name its first device, unless one is named or JAX has no other, as that compiles anew."""
    named, allowed = (getattr(jax.config, f"jax_{x}") for x in ("default_device", "platforms"))
    if named or jax.default_backend() == "cpu" or (allowed and "cpu" not in allowed):
        return nullcontext()
    return jax.default_device(jax.local_devices(backend=platform)[0])


def alone(step: Callable[..., T], **shared: Any) -> Callable[..., T]:
    """A step of a look for one real trial, which is called as `Lanes.run` is for many."""
    return partial(on_host(step), **shared)


def program(function: Callable[..., T], hot: bool = False, **options: Any) -> Callable[..., T]:
    """A jitted step of the simulator, compiled as by `on_host`. If `hot`, with wider vectors."""
    nested = jax.jit(function, **options)
    compiled = partial(_jitted, function, _HOT if hot else _QUICK, **options)

    @wraps(function)
    def call(*args: Any) -> T:
        if (plan := _plan.get()) is not None:
            plan[_name(function, args)] = Step(hot, compiled, jax.tree.map(_abstract, args))
        if plan is not None or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(args)):
            return nested(*args)
        return recalled(call, args, lambda: compiled(_platform())(*args))

    return call


@contextmanager
def sharing_compilation(claim: Claim | None) -> Iterator[None]:
    """Share the work with the other processes that have this `claim` and compilation cache."""
    token = _claim.set(claim)
    try:
        yield
    finally:
        _claim.reset(token)


def planned(run: Callable[..., Any], *args: Any) -> dict[str, Step]:
    """The programs that `run` would call, by name. None of them is compiled."""
    plan: _Plan = {}
    token = _plan.set(plan)
    try:
        jax.eval_shape(lambda *each: run(*each), *args)
    finally:
        _plan.reset(token)
    return plan


def compile_ahead(owner: Any, key: Hashable, run: Callable[..., Any], *args: Any) -> None:
    """Once for each `owner` and `key`: compile those programs of `run` that no other process is
    compiling, the dearest first, and then take the rest from the cache."""
    if (claim := _claim.get()) is None or key in _compiled.setdefault(owner, set()):
        return
    plan = planned(run, *args)
    waiting = sorted(plan, key=lambda name: not plan[name].hot)
    for wait in (False, True):
        for name in list(waiting):
            with claim(name, wait) as held:
                if held or wait:
                    plan[name].compile()
                    waiting.remove(name)
    _compiled[owner].add(key)


def _name(function: Callable[..., Any], args: Any) -> str:
    """A program's name, which is the same in every process."""
    leaves, structure = jax.tree.flatten(args)
    text = re.sub("0x[0-9a-fA-F]+", "", f"{structure} {list(map(jax.typeof, leaves))}")
    return f"{function.__name__}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"


def _abstract(leaf: Any) -> Any:
    if not isinstance(leaf, jax.core.Tracer):
        return leaf
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


@cache
def _jitted(function: Any, for_cpu: _Options, platform: str, **options: Any) -> Any:
    known = _known(*for_cpu) if platform == "cpu" else {}
    return jax.jit(function, compiler_options=known, **options)


def _platform() -> str:
    """Of the device in use, which on a GPU's host may be the CPU."""
    device = getattr(jax.config, "jax_default_device", None) or jax.default_backend()
    return str(getattr(device, "platform", device))


@cache
def _known(*options: tuple[str, Any]) -> dict[str, Any]:
    """The options that this version of XLA knows."""
    known = {}
    for name, value in options:
        try:
            jax.jit(lambda: ()).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known
