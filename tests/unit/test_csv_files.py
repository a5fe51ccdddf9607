"""CSV files: the reader, units in titles, and what a schedule makes of them."""

import csv
import functools
import io
import random
from pathlib import Path

import numpy as np
import pytest

import lqglink
from lqglink.problems.csv_table import read_table
from lqglink.problems.schedules import schedule_of
from lqglink.problems.units import is_same_unit, parse_title
from support import REFERENCE_DATA, needs_reference_data, refusal

CRANE = ("travel (m)", "slew (rad)")
MOVE = [[1, 5, 0.1]]


@functools.cache
def plant(names=CRANE, dt=1):
    """Every state is tracked, but for one more, the hoist."""
    size = len(names) + 1
    keys = {"dt": dt, "state_names": [*names, "hoist (m)"], "track": list(range(size - 1))}
    return lqglink.solve(lqglink.Problem(0.9 * np.eye(size), 1, 1, 1, 1, **keys))


def written(text):
    Path("steps.csv").write_text(text, encoding="utf-8", newline="")
    return Path("steps.csv")


@pytest.fixture
def read(monkeypatch):
    """A text's schedule, and its notices as one string."""
    notices = []
    monkeypatch.setattr(
        "lqglink.problems.schedules.log.warning", lambda form, *parts: notices.append(form % parts)
    )

    def schedule_and_notices(text, design=None):
        design = design or plant()
        notices.clear()
        return schedule_of(design, written(text)), " ".join(notices)

    return schedule_and_notices


@pytest.mark.parametrize(
    ("title", "name", "unit"),
    [
        *[
            (title, "slew", "degrees")
            for title in [
                "slew (deg)",
                "slew [°]",
                "slew_deg",
                "slewDeg",
                "slew/deg",
                "slew / deg",
                "slew in deg",
                "slew°",
                "slew_in_degrees",
                "slew, deg",
                "slew deg",
                "slew..deg.",
                "slew/(deg)",
                "slew {DEG}",
                "slewInDeg",
            ]
        ],
        ("timeMs", "time", "milliseconds"),
        ("t_usec", "t", "µs"),
        ("oven_degC", "oven", "℃"),
        ("oven ºC", "oven", "deg C"),
        ("oven (top) (Celsius)", "oven (top)", "C"),
        ("turn_rate_rad_s", "turn_rate", "rad/s"),
        ("turnRateRadPerSec", "turnRate", "rad s⁻¹"),
        ("sway m/s^2", "sway", "m/s²"),
        ("speed_mps", "speed", "metres per second"),
        ("torque_Nm", "torque", "N·m"),
        ("level %", "level", "percent"),
        *[(title, title, "") for title in ("T1", "motor_m1", "Heater 2", "slew_ref", "rating")],
    ],
)
def test_a_title_is_a_name_and_a_unit(title, name, unit):
    assert parse_title(title).name == name
    assert is_same_unit(parse_title(title).unit, unit)


@pytest.mark.parametrize(
    "pair", ["s ms", "m mm", "C K", "° °C", "mW MW", "m/s m/s2", "ms m/s", "rpm rad/s", "ab cd"]
)
def test_different_units_differ(pair):
    assert not is_same_unit(*pair.split())


@pytest.mark.parametrize(
    "text",
    [
        "1,5,0.1\n",
        "time,slew,travel\ns,rad,m\n1,0.1,5\n",
        "time;slew;travel\n[sec];[radians];[metres]\n1;0,1;5\n",
        "time,slew,travel\n# s rad m\n1,0.1,5\n",
        "time,slew,travel\n# by Ann, on Monday\n1,0.1,5 # go\n# 2,0,0\n% the end\n",
        "Time_s|SlewRad|travel in m\n1|0.1|5\n",
        'time,"slew\n(rad)",travel\n1,0.1,5\n',
        ",,,\n,time,slew,travel\n,1,0.1,5\n",
        "sep=:\ntime:slew:travel\n1:0.1:5\n",
        "t slew travel\n1,0 0,1 5,0\n",
        "time (s)   slew (rad)   travel (m)\n1   0.1   5\n",
        "1,\t5,\t0.1\n",
    ],
)
def test_a_clear_file_gets_no_notice(read, text):
    assert read(text) == (MOVE, "")


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
@pytest.mark.parametrize(
    "header",
    [
        "time slew travel",
        "time,slew,travel",
        "time, slew, travel",
        "time (s) slew (rad) travel (m)",
        "time / s slew / rad travel / m",
        "A lift\ntime slew travel\ns rad m",
    ],
)
@pytest.mark.parametrize("comments", ["# ", "#"])
def test_what_savetxt_writes(read, header, delimiter, comments):
    file = io.StringIO()
    np.savetxt(file, [[1, 0.1, 5]], "%.18e", delimiter, "\n", header, "the end", comments)
    assert read(file.getvalue()) == (MOVE, "")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        # These seven are as pandas writes them.
        ("0,1,2\n1.0,5.0,0.1\n", "titles that pandas writes by default, and is skipped"),
        (",0,1,2\n0,1.0,5.0,0.1\n", "does not use column 1 (no title)"),
        (",time,slew,travel\n0,1,0.1,5\n", "does not use column 1 (no title)"),
        (",Unnamed: 0,0,1,2\n0,0,1.0,5.0,0.1\n", "column 2 ('Unnamed: 0')"),
        (",slew,travel\n1,0.1,5\n", "column 1 (no title) is read as the time"),
        (" time slew travel\n0 1 0.1 5\n", "does not use column 1 (no title)"),
        ("time,0,1\n1,5.0,0.1\n", "column 2 ('0') is read as travel (m)"),
        ("time,slew,travel\nby Ann, on Monday, at noon\n1,0.1,5\n", "Line 2 is not understood"),
        ("time,slew,travel\n# slew in degrees\n1,0.1,5\n", "'# slew in degrees'"),
        ("time,slew,travel\n1,0.1,5\n# now in mm\n", "Line 3"),
        ("Crane,7\n2024-05-01 trial\ntime,slew,travel\n1,0.1,5\n", "'Crane,7'"),
        ("# travel and slew\n1,5,0.1\n", "Line 1 is not understood"),
        ("slew and travel\nwhen x theta\n1 5 0.1\n", "Line 1 is not understood"),
        ("Crane,hoist,test\nseconds,x,theta\n1,5,0.1\n", "Line 1 is not understood"),
        ("# time in seconds\n1,5,0.1\n", "Line 1 is not understood"),
        ("slew,travel\n1,5,0.1\n", "Line 1 is not understood"),
        ("a\nb\nc\nd\ne\n1,5,0.1\n", "2 of them"),
        ("Zeit,Weg,Winkel\n1,5,0.1\n", "column 3 ('Winkel') is read as slew (rad)"),
        ("step,time,slew,travel,hoist\n#1,1,0.1,5,2\n", "column 1 ('step') and column 5 ('hoist')"),
        ("time (local),slew,travel\n1,0.1,5\n", "not as 'local'"),
        ("time,slew_c,travel\n1,0.1,5\n", "The unit 'c' of column 2"),
    ],
)
def test_what_is_assumed_or_ignored_gets_a_notice(read, text, words):
    schedule, notices = read(text)
    assert schedule == MOVE
    assert notices.startswith("steps.csv: ")
    assert words in notices


def test_a_first_row_that_may_be_titles_is_kept_and_questioned(read):
    schedule, notices = read("0,1,2\n1,5,0.1\n")
    assert schedule == [[0, 1, 2], *MOVE]
    assert "may be the titles that pandas writes" in notices
    assert read("time,travel,slew\n0,1,2\n1,5,0.1\n") == (schedule, "")
    assert read("0,1,2\n1,5,0.1\n2,5,0\n")[1] == ""


@pytest.mark.parametrize(
    ("heading", "words"),
    [
        *[
            (f"time,travel,slew{unit}", "'deg' and not in 'rad'")
            for unit in ("_deg", " [deg]", "/deg", " in deg", "\ns,m,deg", "\n# (s) (m) (deg)")
        ],
        ("time,travel,slew°", "'°' and not in 'rad'"),
        ("time,travel,slew (rad)\ns,m,deg", "'deg' and not in 'rad'"),
        ("time,travel_in,slew", "'in' and not in 'm'"),
        ("time,travel,slew\ns,chains,points", "'chains' and not in 'm'"),
        ("t,a,b_deg", "'deg' and not in 'rad'"),
        ("s,mm,rad", "'mm' and not in 'm'"),
        ("# time travel slew_deg", "'deg' and not in 'rad'"),
        ("timeMs,travel,slew", "must be in seconds, but column 1 ('timeMs') is in 'Ms'"),
        ("time,travel,slew\nmin,m,rad", "is in 'min'"),
        ("millis,travel,slew", "in seconds"),
        ("time,slew_ref,travel_ref", "column 2 is for travel (m)"),
        ("time,travel,hoist_m", "column 3 is for slew (rad)"),
        ('time,travel,slew\n0,0,"0', "line 2 has a quotation mark that is never closed"),
        ("time,travel,slew\n0,,0", "line 2 has a blank cell, in column 2"),
        *[
            (f"time,travel,slew\n{error},0,0", f"line 2 has '{error}'")
            for error in ("#N/A", "#DIV/0!", "#WERT!", "#####")
        ],
        ("travel,time,slew\n%,s,rad", "'%' and not in 'm'"),
        pytest.param("a\n" * 1001, "first 1,000 lines", id="preamble"),
        pytest.param("0," * 2001, "more than 2,000 cells", id="wide"),
    ],
)
def test_a_wrong_unit_name_or_cell_is_refused(read, heading, words):
    assert words in refusal(read, f"{heading}\n1,5,0.1\n")


@pytest.mark.parametrize(
    "names",
    [("arm_m", "arm"), ("heater_a", "heater_b"), ("pump_in (l/s)", "pump_s (m)"), ("T (C)", "m")],
)
def test_a_name_that_ends_like_a_unit_is_a_name(read, names):
    first, second = (name.split()[0] for name in names)
    assert read(f"t,{second},{first}\n1,0.1,5\n", plant(names)) == (MOVE, "")


def test_units_are_checked_as_far_as_the_problem_has_them(read):
    design = plant(("arm_m", "tilt_rad"))
    assert read("time,arm (m),tilt [radians]\n1,5,0.1\n", design) == (MOVE, "")
    assert "'mm' and not in 'm'" in refusal(read, "time,arm_mm,tilt\n1,5,0.1\n", design)
    assert "'deg' and not in 'rad'" in refusal(read, "time,arm,tilt_deg\n1,5,0.1\n", design)
    schedule, notices = read("time,arm_m (V),tilt\n1,5,0.1\n", design)
    assert schedule == MOVE
    assert "The unit 'V' of column 2 ('arm_m (V)') cannot be checked against arm_m" in notices
    assert "has no dt" in read("time (s),travel,slew\n1,5,0.1\n", plant(dt=None))[1]
    assert read("sample,travel,slew\n1,5,0.1\n", plant(dt=None)) == (MOVE, "")


def test_outputs_are_commanded_in_the_devices_units(read):
    keys = {"C": 2, "V": 1, "dt": 1, "output_names": ["oven (C)"], "operating_point": 180}
    design = lqglink.solve(lqglink.Problem(0.9, 1, 1, 1, 1, track="oven", **keys))
    steps = [[5, 20], [9, 0]]
    assert read("time,oven_degC\n0,180\n5,200\n9,180\n", design) == (steps, "")
    assert schedule_of(design, [[5, 200], [9, 180]]) == steps
    assert schedule_of(design, 200) == [[0, 20]]
    assert "'°F' and not in 'C'" in refusal(read, "time,oven °F\n0,350\n", design)


def test_blank_cells_and_text_are_left_to_the_caller():
    text = "clock;flow;state\n;l/s;\n12:00:01;1,5;on\n\n12:00:02;;off\n12:00:03;1_0\n"
    table = read_table(written(text), 10)
    assert [(c.title, c.unit) for c in table.columns] == [
        ("clock", ""),
        ("flow", "l/s"),
        ("state", ""),
    ]
    assert table.lines.tolist() == [3, 5, 6]
    assert table.columns[2].cells == ("on", "off", "")
    np.testing.assert_equal(table.numbers([1]), [[1.5], [np.nan], [np.nan]])


@pytest.mark.parametrize("seed", range(4))
def test_a_table_comes_back_from_any_dialect(seed):
    pick = (rng := random.Random(seed)).choice
    for _ in range(100):
        separator, width = pick(",;\t |"), rng.randint(2, 5)
        mark = pick(".,") if separator in ";\t" else "."
        form = pick(["{:.2f}", "{:.18e}", "{:+.4E}", "{:.5f}"])
        cells = [
            [form.format(rng.uniform(-2000, 2000)) for _ in range(width)]
            for _ in range(rng.randint(1, 6))
        ]
        names = ["time", *rng.sample(["flow", "Höhe", "arm_m", "pump_in", "T1"], width - 1)]
        units = ["s", *rng.choices(["deg", "°C", "m/s", "kPa", "%"], k=width - 1)]
        style = pick(["{} ({})", "{} [{}]", "{}_{}", "{}/{}", "{}", "{}"])
        titles = list(map(style.format, names, units))
        file, end = io.StringIO(), pick(["\n", "\r\n", "\r"])
        quoting = pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        writer = csv.writer(file, delimiter=separator, lineterminator=end, quoting=quoting)
        preamble = ["Rig 2, by Ann", "Gain;3", '# a 5" pipe', ""]
        file.writelines(line + end for line in [f"sep={separator}"] * pick([0, 1]))
        file.writelines(line + end for line in rng.sample(preamble, rng.randint(0, 3)))
        if pick([True, False]):
            writer.writerow(titles)
        else:
            file.write(f"# {pick([' ', ',', ', ', ';']).join(titles)}{end}")
        writer.writerows([units] * (style == "{}"))
        lines = []
        for row in cells:
            file.write(pick(["", "", end, f"# a remark; or, two{end}"]))
            writer.writerow([cell.replace(".", mark) for cell in row])
            lines.append(file.getvalue().count(end))
        encoding = pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
        Path("log.csv").write_bytes(file.getvalue().encode(encoding))

        table = read_table(Path("log.csv"), 10)
        assert [column.title for column in table.columns] == titles, file.getvalue()
        parsed = [parse_title(column.title, names) for column in table.columns]
        assert [title.name for title in parsed] == names
        assert [c.unit or t.unit for c, t in zip(table.columns, parsed, strict=True)] == units
        assert table.lines.tolist() == lines
        assert table.numbers(range(width)).tolist() == [list(map(float, row)) for row in cells]


@needs_reference_data
@pytest.mark.parametrize(
    ("name", "shape", "title"),
    [
        ("tclab.txt", (201, 5), "Time (sec)"),
        ("heater_no_titles.csv", (571, 3), ""),
        ("exchanger.csv", (4000, 3), "ts"),
        ("robot_arm.csv", (1024, 2), "u"),
    ],
)
def test_recorded_logs_are_read_whole(name, shape, title):
    table = read_table(REFERENCE_DATA / "logs" / name, 10_000)
    numbers = table.numbers(range(len(table.columns)))
    assert (numbers.shape, table.columns[0].title) == (shape, title)
    assert np.isfinite(numbers).all()
