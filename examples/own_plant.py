"""A plant process that needs nothing from lqglink: the `spring` example, in lockstep.

Usage: python own_plant.py tcp://127.0.0.1:5600 STEPS
"""

import random
import sys

import msgpack
import zmq

DT = 0.01


def main(address: str, steps: int) -> None:
    socket = zmq.Context().socket(zmq.ROUTER)
    socket.rcvtimeo, socket.linger = 60_000, 1000
    socket.bind(address)
    peers: dict[str, bytes] = {}

    def send(role: str, message: object) -> None:
        socket.send_multipart([peers[role], msgpack.packb(message)])

    run = f"own-plant-{random.randrange(10**9)}"
    while len(peers) < 2:
        peer, frame = socket.recv_multipart()
        hello = msgpack.unpackb(frame)
        peers[hello["role"]], interval = peer, hello["interval"]
        welcome = {"type": "welcome", "protocol": 1, "run": run, "realtime": False, "sample": 0}
        send(hello["role"], welcome)

    position = velocity = cost = 0.0
    for sample in range(steps):
        send("sensor", [sample, [position, velocity]])
        if interval == 0 or sample % interval:  # No packet will tell the controller the time.
            send("controller", [sample, []])
        while (message := socket.recv_multipart())[0] != peers["controller"]:
            pass  # Only the controller gives inputs.
        _, (force,) = msgpack.unpackb(message[1])
        cost += 100 * position**2 + velocity**2 + 0.1 * force**2
        velocity += DT * (force - 4 * position - 0.4 * velocity) + random.gauss(0, 0.01)
        position += DT * velocity

    for role in peers:
        send(role, {"type": "bye", "error": None})
    socket.close()
    socket.context.term()
    print(f"Average cost over {steps} samples: {cost / steps:.5f}")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
