"""Refusing a flag that is given twice, of which the last would win in silence."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand

from fkjax.errors import InputError


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for flag, times in Counter(given).items():
            if times > 1 and not flag.multiple:
                names = " or ".join([*flag.opts, *flag.secondary_opts])
                raise InputError(f"{names} is given {times} times. Give it once.")
        return super().parse_args(ctx, args)
