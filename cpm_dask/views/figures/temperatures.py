"""The adaptation's schedule of temperatures and inner moves."""

import numpy as np
from bokeh import models

from cpm_dask.analysis.run_state import RunState
from cpm_dask.views.figures import canvas


class Temperatures:
    """α at each stage of a sweep, over the moves made there."""

    def __init__(self) -> None:
        self.plot = plot = canvas.new_figure(
            "Temperature schedule",
            x_axis_label="stage",
            y_axis_label="temperature α",
            y_axis_type="log",
        )
        self._source = source = canvas.empty_source("stage", "temperature", "moves")
        self._moves = models.Range1d(start=0, end=1)
        plot.extra_y_ranges = {"moves": self._moves}
        plot.extra_y_scales = {"moves": models.LinearScale()}
        bars = plot.vbar(
            x="stage", top="moves", width=0.8, source=source, y_range_name="moves",
            color=canvas.PALE_GREY,
        )  # fmt: skip
        line = plot.line("stage", "temperature", source=source, color=canvas.BLUE, line_width=2)
        points = plot.scatter("stage", "temperature", source=source, color=canvas.BLUE, size=5)
        plot.y_range.update(renderers=[points], range_padding=0.2)
        right = models.LinearAxis(y_range_name="moves")
        style = plot.yaxis[0].properties_with_values(include_defaults=False)
        right.update(**{key: style[key] for key in style if "color" in key or "font" in key})
        right.axis_label = "moves"
        plot.add_layout(right, "right")
        canvas.whole_ticks(right)
        canvas.whole_ticks(plot.xaxis)
        canvas.add_legend(plot, {"temperature": line, "moves of each particle": bars})
        self._caption = canvas.Caption(plot, columns=54)
        fields = {"stage": "@stage", "α": "@temperature", "moves": "@moves"}
        canvas.add_hover(plot, [points], fields, mode="vline")

    def show(self, state: RunState) -> None:
        """Draw a run's schedule, if it has one yet."""
        schedule = state.schedule
        if schedule is None:
            canvas.put(self._source, stage=[], temperature=[], moves=[])
            self._caption.show("The adaptation has not chosen the temperatures yet.")
            return
        count = len(schedule.temperatures)
        moves = np.array([*schedule.steps, schedule.final_moves])
        canvas.put(
            self._source,
            stage=np.arange(1, count + 2),
            temperature=[*schedule.temperatures, 1.0],
            moves=moves,
        )
        self._moves.end = 1.3 * float(moves.max(initial=1))
        note = (
            f"A sweep goes from α = {schedule.start_temperature:.3g} to the posterior, α = 1, by "
            f"way of {count} temperature{'' if count == 1 else 's'}."
        )
        if state.requested.method != "particle":
            start = f"{note} Only the adaptation used them: this" if count else "This"
            note = f"{start} run couples its chains directly."
        self._caption.show(note)
