"""Every program of each family, compiled for an H100 that need not be there.

It needs `pip install jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12`, in JAX's version,
and `JAX_PLATFORMS=cpu`. The arguments may name some of the cases. It measures no speed.
"""

import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

import fkjax
from benchmarks import families
from benchmarks.yardstick import against
from fkjax.engine.batch import Cell, pool_size, programs_of
from fkjax.processes.pools import bytes_needed, fitting_pool
from fkjax.runtime.compiler import Step
from fkjax.study.world import World
from tests.engine import menus

_MEMORY = 64e9  # that JAX takes of the card's 80 GB
_TRIALS = 10_000
_H100 = """
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  device_memory_size: 85000000000 memory_bandwidth: 3350000000000
}
platform_name: "CUDA"
dnn_version_info { major: 9 }
device_description_str: "NVIDIA H100"
"""
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}


class Course(NamedTuple):
    """One pass through a program. A loop of unknown length counts once."""

    operations: int = 0  # that must run in a row
    waits: tuple[tuple[str, int, int], ...] = ()  # for the host: kind, depth in others, times


def course_of(text: str) -> Course:
    """From compiled HLO. The host must see a branch's condition, and an open-ended loop's."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))

    def parts(name: str, depth: int, times: int) -> Iterator[Course]:
        for line in bodies[name].splitlines():
            kind = re.findall(r" ([a-z][a-z-]*)\(", line.partition(" = ")[2])[0]
            known = re.findall(r'"known_trip_count":\{"n":"(\d+)"', line)
            inner = []
            if kind in ("while", "conditional", "call"):
                inner = [each for each in re.findall(r"%([\w.-]+)", line) if each in bodies]
            waits = kind == "conditional" or (kind == "while" and not known)
            if waits:
                yield Course(0, ((kind, depth, times),))
            for each in inner:
                yield from parts(each, depth + waits, times * int(known[0] if known else 1))
            if not inner and kind not in _FREE:
                yield Course(times)

    found = list(parts(re.findall(r"^ENTRY %(\S+)", text, re.M)[0], 0, 1))
    return Course(sum(x.operations for x in found), sum((x.waits for x in found), ()))


@cache
def _card() -> Any:
    described = topologies.get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(described.devices[0])


def compiled(step: Step) -> Any:
    def placed(leaf: Any) -> Any:
        if not hasattr(leaf, "shape"):
            return leaf
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=_card())

    with jax.enable_x64(True):
        return step.jitted("cuda").lower(*jax.tree.map(placed, step.args)).compile()


def cases() -> dict[str, fkjax.Study]:
    certifying = {"test": "subgroups", "type1": 0.025, "subgroups": ["hb >= 60", "dhr > 8"]}
    found = {name: families.study_of(name).vary("fk", **certifying) for name in families.OUTCOMES}
    found["own"] = found["count"].vary("fk", likelihood=families.attacks)
    found["pd-l1"] = menus.pdl1()
    found["large"] = fkjax.load_study("osa-certified").vary("certified", looks=[5000, 10_000])
    return found


def report(name: str, study: fkjax.Study) -> None:
    world = World(study)
    cell = Cell(list(study.scenarios)[-1], next(iter(study.methods)), 0, None)
    cell = replace(cell, pool=pool_size(world, cell, _MEMORY, _TRIALS))
    pool = fitting_pool(world, cell, _MEMORY, compiled)
    steps = programs_of(world, replace(cell, pool=pool))
    again = programs_of(world, replace(cell, pool=pool), thorough=True)
    programs = {each: compiled(step) for each, step in steps.items()}
    size = against(bytes_needed(programs.values()) / 1e9, _MEMORY / 1e9, " GB")
    print(f"{name}: a pool of {pool:,} trials, from a first guess of {cell.pool:,}, takes {size}")
    programs |= {f"thorough {x}": compiled(again[x]) for x in again if x.startswith("sample")}
    for each, program in programs.items():
        title, course = each.partition("-")[0].strip("_"), course_of(program.as_text())
        most = 1000 if title == "step" and study.outcome.family == "survival" else float("inf")
        waits = [f"{times} x {kind} at depth {depth}" for kind, depth, times in course.waits]
        print(
            f"  {title}: {bytes_needed([program]) / 1e9:.2f} GB, "
            f"{against(course.operations, most)} operations; waits: {', '.join(waits) or 'none'}"
        )
        if title.endswith("sample"):
            print("    Waits in a block of sweeps:", against(sum(x[2] for x in course.waits), 1))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fkjax.FkjaxWarning)
    for name, study in cases().items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            report(name, study)
