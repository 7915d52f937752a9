"""The flags that say how to read a table. Nothing heavy is imported until one is read."""

import functools
import re
from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import click

from cpm_dask.errors import InputError
from cpm_dask.tables.names import find_column, quote
from cpm_dask.tables.source import TableSource

if TYPE_CHECKING:
    import pandas as pd

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class DataFile(TableSource):
    """The DATA argument and its flags."""

    def read(self, only: str | None = None, *, keep: str | None = None) -> "pd.DataFrame":
        """Read the chosen columns as finite numbers, with notices on standard error.

        `only` names the one column to read. `keep` names one to read beside those of `columns`.
        """
        from cpm_dask.tables.reader import read_table

        return read_table(self, only, keep, lambda notice: click.echo(notice, err=True))

    def models(
        self,
        make: Callable[["pd.DataFrame"], Any],
        only: str | None = None,
        keep: str | None = None,
    ) -> Any:
        """The model of what `read` gives. With `by`: one for each group, or why it has none."""
        from cpm_dask.tables.categories import alike_spellings

        data = self.read(only, keep=keep)
        if self.by is None:
            try:
                return make(data)
            except InputError as error:
                raise InputError(f"{self.data}: {error}") from None
        names, models = list(data.columns), {}
        by = names[find_column(names, self.by)]
        if names == [by] or by in (names[find_column(names, n)] for n in (only, keep) if n):
            raise InputError(f"The model needs the column {quote(by)}, so --by cannot name it.")
        if alike := alike_spellings(data[by].cat.categories):
            click.echo(f"Column {quote(by)}: {alike}. Each gets a fit of its own.", err=True)
        for name, rows in data.drop(columns=by).groupby(data[by], sort=False, observed=True):
            try:
                models[name] = make(rows.reset_index(drop=True))
            except InputError as error:
                models[name] = error
        return models


by_option = click.option("--by", metavar="COLUMN", help="Make a fit for each value of this column.")


def _delimiter(context: click.Context, option: click.Parameter, text: str | None) -> str | None:
    if text is None:
        return None
    delimiter = _DELIMITERS.get(text.lower(), text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise click.BadParameter("give one character, or tab, space, comma or semicolon.")
    return delimiter


def _spans(context: click.Context, option: click.Parameter, texts: list[str]) -> tuple[range, ...]:
    spans = []
    for part in (part for text in texts for part in text.split(",")):
        match = re.fullmatch(r"\s*(\d{1,12})(?:-(\d{1,12}))?\s*", part)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not span or span.start == 0:
            raise click.BadParameter("give line numbers from 1, such as 2 or 1-3,40.")
        spans.append(span)
    return tuple(spans)


_PARAMETERS = (
    click.argument("data", type=click.Path(allow_dash=True)),
    click.option(
        "--columns", multiple=True, metavar="A,B,...", help="Use only these columns of DATA."
    ),
    click.option("--exclude", multiple=True, metavar="A,B,...", help="Leave these columns out."),
    click.option("--drop-missing", is_flag=True, help="Leave out rows with a missing value."),
    click.option(
        "--header/--no-header",
        default=None,
        help="Whether a row names the columns. Without one they are V1, V2, ... Default: detected.",
    ),
    click.option(
        "--skip-lines",
        multiple=True,
        metavar="LINES",
        callback=_spans,
        help="Lines of DATA to ignore, such as 2 or 1-3,40.",
    ),
    click.option(
        "--delimiter",
        metavar="CHAR",
        callback=_delimiter,
        help="What separates the cells: a character, tab or space. Default: detected.",
    ),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark. Default: detected."
    ),
    click.option("--encoding", metavar="NAME", help="The text encoding. Default: detected."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook that holds the table."),
)


def table_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add DATA and the reading flags to a command, which receives them as `table`."""

    @functools.wraps(command)
    def with_table(*arguments: Any, **options: Any) -> Any:
        names = [field.name for field in fields(DataFile) if field.name in options]
        table = DataFile(**{name: options.pop(name) for name in names})
        return command(*arguments, table=table, **options)

    for parameter in reversed(_PARAMETERS):
        parameter(with_table)
    return with_table
