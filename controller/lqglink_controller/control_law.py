"""The controller's arithmetic: certainty-equivalent control from the decoded symbols."""

from lqglink_common.arrays import Floats
from lqglink_common.compiled import kernel
from lqglink_common.kalman import LinkFilter, control_and_predict, correct, propagate, remind


@kernel
def control(link: LinkFilter, innovation: Floats, received: bool, due: int) -> None:
    """Leave the input for the sample `due` in `link`, and predict the next one."""
    if received:
        remind(link, -1.0, innovation)
        correct(link, innovation, link.estimate)
    control_and_predict(link, due)


@kernel
def catch_up(
    link: LinkFilter, carry: Floats, innovation: Floats, correction: Floats, age: int
) -> None:
    """Use a packet from `age` samples ago. Its correction is carried forward by A + αBK."""
    for state in range(len(correction)):
        correction[state] = 0.0
    remind(link, -1.0, innovation)
    correct(link, innovation, correction)
    for _ in range(age):
        propagate(link, carry, correction)
    for state in range(len(correction)):
        link.estimate[state] += correction[state]
