"""What every command does before it runs."""

import os
import sys
from collections import Counter
from typing import Any

from typer.core import TyperCommand

from fkjax.errors import InputError


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Of a flag that is given twice, the last would win in silence."""
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for flag, times in Counter(given).items():
            if times > 1 and not flag.multiple:
                names = " or ".join([*flag.opts, *flag.secondary_opts])
                raise InputError(f"{names} is given {times} times. Give it once.")
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        """As it starts, JAX would take most of the memory of a GPU that it is not to use."""
        device = ctx.params.get("device", "auto" if self.name == "replay" else "cpu")
        unused = device == "cpu" or ctx.params.get("scheduler")
        if unused and "jax" not in sys.modules:
            os.environ["JAX_PLATFORMS"] = "cpu"
        return super().invoke(ctx)
