"""The report as one HTML page that needs no network."""

import base64
import io
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

from lqglink.plotting import new_figure
from lqglink.reports.binning import BinnedRun
from lqglink.reports.charts import MOST_INPUTS, MOST_STATES, Charts
from lqglink.results import summary
from lqglink.results.recorded_run import RecordedRun
from lqglink.results.result import Result
from lqglink.results.tally import Tally
from lqglink.results.verdict import UNDER_CONTROL
from lqglink_common.errors import InputError
from lqglink_common.files import check_replaceable, first_bytes, replacing

_MOST_EVENTS = 200


class Section(NamedTuple):
    heading: str
    image: str | None  # base64 SVG
    caption: str


def check_page_path(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name must end in .html")
    check_replaceable(path, _is_page, "an earlier report")


def _is_page(path: Path) -> bool:
    return b'content="lqglink"' in first_bytes(path, 1000)


def write_page(recorded: RecordedRun, tally: Tally, result: Result, path: Path) -> None:
    import jinja2

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string((files("lqglink.reports") / "page.html").read_text("utf-8"))
    page = template.render(
        result=result,
        is_clean=result.verdict == UNDER_CONTROL,
        title=summary.title(result),
        description=recorded.design.model.description,
        lines=summary.result_lines(result),
        setup=summary.setup_lines(recorded.design, recorded.info),
        sections=_sections(recorded, tally, result) if result.steps else [],
        traffic_headings=summary.TRAFFIC_HEADINGS,
        traffic_rows=summary.traffic_rows(result),
        traffic_remark=summary.traffic_remark(result),
        events=result.events[:_MOST_EVENTS],
        records=recorded.records,
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")


def _sections(recorded: RecordedRun, tally: Tally, result: Result) -> list[Section]:
    charts, model = Charts(BinnedRun(recorded), tally, result), recorded.design.model
    signals = "The line is the mean over each short stretch, and the band its full range."
    if model.states > MOST_STATES or model.inputs > MOST_INPUTS:
        signals += f" Only {MOST_STATES} states and {MOST_INPUTS} inputs are shown."
    no_link = (
        "No packets were recorded."
        if result.packets == 0
        else "This needs the sensor's or controller's record."
    )
    no_plant = f"This needs the {'controller' if recorded.is_joined else 'plant'}'s record."
    latency = "From measurement to input, on the plant's own clock. A late input is not applied."
    if recorded.is_joined:
        latency = "From a reading to its packet's arrival, taking the way as half a round trip."
    no_clock = "A simulation has no latency." if recorded.info.simulated else no_plant
    cost = "This is the cost of the sensor's estimate, with that of its expected error added."
    if recorded.info.state_known:
        cost = "The excess over the minimum settles far sooner than the plain average does."
        cost *= recorded.info.follows_model
    plan = [
        (
            "Packets and bytes" if result.heartbeat else "Bitrate",
            charts.bitrate,
            "The time of a packet carries information too, so no bound on bits holds for events."
            if result.heartbeat
            else "The bounds hold for the long-run average of the codewords alone.",
            no_link,
        ),
        (
            "Cost",
            charts.cost,
            cost,
            "This needs a record of the plant's readings and inputs.",
        ),
        ("States and inputs", charts.signals, signals, no_plant),
        ("Codeword lengths", charts.lengths, "", no_link),
        ("Bytes", charts.traffic, "", no_link),
        (
            "Latency",
            charts.latency,
            latency,
            no_clock,
        ),
        (
            "Losses and restarts",
            charts.faults.timeline,
            "",
            "This needs the controller's record"
            + ", and the sensor's" * bool(result.heartbeat)
            + ".",
        ),
    ]
    if model.track:  # Then the response is what a reader looks for first.
        plan.sort(key=lambda entry: entry[1] != charts.signals)
    sections = []
    for heading, draw, caption, excuse in plan:
        image = _image(draw)
        sections.append(Section(heading, image, caption if image else excuse))
    return sections


def _image(draw: Callable[[Any], bool]) -> str | None:
    with new_figure(9, 3) as figure:
        if not draw(figure):
            return None
        svg = io.BytesIO()
        figure.savefig(svg, format="svg")
    return base64.b64encode(svg.getvalue()).decode()
