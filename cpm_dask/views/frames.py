"""DataFrames that explain themselves when they are shown."""

import html
import textwrap

import pandas as pd


class NotedFrame(pd.DataFrame):  # type: ignore[misc]
    """Shown between its `attrs` "verdict" and "note", with a column for "doubtful" rows if any.

    The data stay all floats. Its slices are plain DataFrames.
    """

    def _marked(self) -> pd.DataFrame:
        plain, marks = pd.DataFrame(self), self.attrs.get("doubtful")
        return plain.assign(doubt=[marks.get(name, "") for name in self.index]) if marks else plain

    def __repr__(self) -> str:
        above, below = (textwrap.fill(self.attrs.get(key, ""), 80) for key in ("verdict", "note"))
        # pandas would leave out the middle columns. A long row is cut into blocks instead.
        is_long = len(self.columns) > 6
        with pd.option_context("display.max_columns", None, "display.expand_frame_repr", is_long):
            return "\n\n".join(filter(None, [above, repr(self._marked()), below]))

    def _repr_html_(self) -> str | None:
        if (table := self._marked()._repr_html_()) is None:
            return None
        above, below = (html.escape(self.attrs.get(key, "")) for key in ("verdict", "note"))
        parts = f"<b>{above}</b>{table}<small>{below}</small>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{parts}</div>'
