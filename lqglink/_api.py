"""The names that `lqglink` exports. Nothing else is public."""

from lqglink.launch.run import run
from lqglink.problems.problem import Problem
from lqglink.problems.sources import load_problem
from lqglink.results.columns import read_columns
from lqglink.results.margins import delay_margin_samples, gain_margin
from lqglink.results.result import Result
from lqglink.simulation.simulate import simulate
from lqglink.studies.sweeps import sweep
from lqglink.synthesis.solve import solve
from lqglink_common.coders.adaptive import AdaptiveCoder
from lqglink_common.design import Design
from lqglink_common.design_file import load_design, save_design
from lqglink_common.devices.driver import Driver
from lqglink_common.errors import InputError, ProtocolError, RunError
from lqglink_controller.controller import Controller
from lqglink_sensor.sensor import Sensor

__all__ = [
    "AdaptiveCoder",
    "Controller",
    "Design",
    "Driver",
    "InputError",
    "Problem",
    "ProtocolError",
    "Result",
    "RunError",
    "Sensor",
    "delay_margin_samples",
    "gain_margin",
    "load_design",
    "load_problem",
    "read_columns",
    "run",
    "save_design",
    "simulate",
    "solve",
    "sweep",
]
