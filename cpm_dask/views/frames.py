"""The summary's DataFrame."""

import textwrap

import pandas as pd

from cpm_dask.analysis.estimates import INTERVAL_NOTE


class Summary(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame that says, when it is shown, what its interval is. Its slices are plain ones."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{textwrap.fill(INTERVAL_NOTE, 80)}"

    def _repr_html_(self) -> str | None:
        if (table := super()._repr_html_()) is None:
            return None
        note = f"<small>{INTERVAL_NOTE}</small>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{note}</div>'
