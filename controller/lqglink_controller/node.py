"""The controller process of a loop with a plant node, which takes its inputs and keeps the time."""

from time import perf_counter

from lqglink_common.errors import RunError
from lqglink_common.node import NodeSettings
from lqglink_common.packets import Sync, is_due
from lqglink_common.protocol.link import Bye, Echo
from lqglink_common.protocol.plant_link import PlantClient
from lqglink_common.transport.addresses import Address, LinkAddress
from lqglink_common.transport.zeromq import Waiter
from lqglink_controller.linked import NO_PACKET, LinkedController, Sizes


class ControllerNode(LinkedController):
    def __init__(
        self,
        settings: NodeSettings,
        plant: Address,
        bind: LinkAddress,
        drop: float,
        latency_ms: float,
    ) -> None:
        super().__init__(settings, bind, drop, latency_ms)
        self._plant_address = plant
        self._lost: int | None = None  # in lockstep, a sample to act on once back in sync

    def _open(self) -> None:
        plant = self.context.locate(self._plant_address)
        self._open_link(has_device=False)
        self._plant = PlantClient(self, plant, 0, self._on_plant_welcome)
        self._plant.may_join = True

    def _loop(self) -> None:
        plant = self._plant
        self._sensor_heard_at = plant.heard_at = self.started
        waiter = Waiter(self._link.pollable, plant.socket)
        while not self.finished:
            patience = self._next_arrival - perf_counter()
            for source, _ in waiter.wait(patience):
                if source is not plant.socket:
                    self._hear_sensor()
                else:
                    self._hear_plant()
            self._take_arrivals(now := perf_counter())
            self.do_chores(now)

    def _hear_plant(self) -> None:
        if tick := self._plant.receive():
            self._on_tick(tick[0], self._plant.heard_at)

    def _on_plant_welcome(self, sample: int) -> None:
        if sample == self._controller.sample - 1:
            self._send_input(sample)  # It may have gone down with the old connection.
        self.next_sample = max(self.next_sample, sample)
        self._first = sample if self._first is None else self._first
        self._request_sync_if_needed()

    def _on_tick(self, sample: int, now: float) -> None:
        if sample >= self.next_sample:
            self._act(sample, now)

    def _on_aside(self, message: Echo | Bye) -> None:
        if isinstance(message, Echo):
            self._plant.send_echo(message.number)

    def _wanted_sample(self) -> int | None:
        if not self._plant.joined:
            return None
        return self.next_sample if self._lost is None else self._lost + 1

    def _on_sync(self, sync: Sync, now: float) -> None:
        self._pass_over_loss(now)

    def _on_packet(self, packet: bytes | None, now: float) -> None:
        plant = self._plant
        if not plant.joined:
            self.recorder.count("malformed")
        elif packet is not None:
            runs_on = plant.realtime and plant.has_begun
            present = plant.present_sample(now) if runs_on else self.next_sample
            sample, sizes = self._decode(packet, present, now) or (0, None)
            if sizes:  # A packet tells the time as well as a tick does.
                self._act(sample, now, sizes)
                plant.note_sample(sample, now)
        elif not plant.realtime:
            # In real time the plant's tick shows a loss. In lockstep this stands in for it.
            self._lost = self._controller.notice_loss(self.next_sample)
            # Waiting for the sync keeps a lockstep run the same, bit for bit, every time.
            self._request_sync_if_needed()
            if not self._controller.needs_resync:
                self._pass_over_loss(now)

    def _pass_over_loss(self, now: float) -> None:
        if self._lost is not None:
            self._on_tick(self._lost, now)
            self._lost = None

    def _act(self, sample: int, now: float, sizes: Sizes = NO_PACKET) -> None:
        # With a delay, the inputs for the samples just before it can still be in time.
        first = max(self.next_sample, sample - self.settings.design.delay_samples)
        for each in range(first, sample + 1):
            fate = self._controller.act(each)
            self._send_input(each)
            self._record(each, now, fate, sizes if each == sample else NO_PACKET)
        self.next_sample = sample + 1

    def _send_input(self, sample: int) -> None:
        self._plant.send_input(sample, self._controller.last_input(), self._controller.age)

    def _tend(self, now: float) -> None:
        super()._tend(now)
        design, plant = self.settings.design, self._plant
        # The plant is silent while packets arrive, and the sensor while none is due.
        quiet = now - self._sensor_heard_at
        if plant.realtime:
            quiet -= self.context.quiet_seconds
            sensor_owes = design.rank > 0 and now - plant.heard_at < quiet / 2
        else:
            quiet = min(quiet, now - plant.heard_at)
            sensor_owes = plant.connected and is_due(design.packet_interval, self.next_sample)
        if quiet > self.settings.timeout and (
            sensor_owes or (plant.joined and not self._sensor_seen)
        ):
            raise RunError(self._link.silence_message())
        plant.tend(now)

    def _traffic(self) -> dict[str, int]:
        return super()._traffic() | self._plant.traffic()
