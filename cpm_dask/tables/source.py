"""What the user says about a data file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableSource:
    """A file, and what the user said about it. None leaves a choice to detection."""

    data: str
    columns: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    drop_missing: bool = False
    header: bool | None = None
    skip_lines: tuple[range, ...] = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    #: Set by a model that takes missing cells, as NaN. `drop_missing` still drops their rows.
    keep_missing: bool = False
    #: Set by a model that takes a column of a few repeated words as a category.
    find_categories: bool = False
    #: Columns to read as categories whatever they hold, because a fit had them so.
    known_categories: tuple[str, ...] = ()
    #: The column whose values split the rows into data sets. It is read as it is written.
    by: str | None = None
    #: Whether to label each row with its line, and not to count the rows from 0.
    index_by_line: bool = False

    def skips(self, line: int) -> bool:
        """Whether the user asked to leave this line out."""
        return any(line in span for span in self.skip_lines)
