"""Which of a model's statistics `var_names` chooses."""

import difflib
from collections.abc import Sequence

from cpm_dask.errors import InputError, quoted


def chosen_columns(names: Sequence[str], var_names: Sequence[str] | None) -> list[int]:
    """In the model's order. "theta" stands for all its elements, and "~theta" leaves them out."""
    wanted, unwanted = set[int](), set[int]()
    for given in var_names or ():
        if own := _columns_of(names, given):
            wanted |= own
        elif own := _columns_of(names, given.removeprefix("~")):
            unwanted |= own
        else:
            variables = list(dict.fromkeys(name.partition("[")[0] for name in names))
            close = difflib.get_close_matches(given.removeprefix("~"), variables, n=1)
            hint = f"Did you mean {quoted(close)}?" if close else f"It has {quoted(variables)}."
            raise InputError(f'var_names has "{given}", which the model does not. {hint}')
    columns = sorted((wanted or set(range(len(names)))) - unwanted)
    if var_names and not columns:
        raise InputError("var_names leaves nothing to estimate.")
    return columns


def _columns_of(names: Sequence[str], given: str) -> set[int]:
    return {i for i, name in enumerate(names) if name == given or name.startswith(f"{given}[")}
