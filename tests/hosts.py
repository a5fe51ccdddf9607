"""What a transport needs around it, for a test that opens one without a node."""

from lqglink_common.transport.base import NodeContext
from lqglink_common.transport.keys import Security


class Events(list):
    """A node's log, as the texts of its events."""

    def event(self, kind, text, level=None):
        self.append(text)

    def warn_once(self, kind, text):
        if text not in self:
            self.append(text)


def context_in(stack):
    return NodeContext("sensor", Security(insecure=True), 0, Events(), stack, lambda try_: try_())
