"""Decode both directions of every region's traffic, as one who listens at the broker."""

from collections import defaultdict

import numpy as np

from messages.encoding.codec import decode
from messages.encoding.round_frames import History, MissingBase, RoundMessage, matrices_of
from messages.envelopes import AnswerMessage, Message
from messages.limits import Dropped
from messages.mqtt.link import Packet
from messages.programs.process import printable


class Observer:
    def __init__(self) -> None:
        self._histories: dict[str, History] = defaultdict(History)

    def read(self, packet: Packet) -> Message:
        """Raises Dropped; MissingBase for changes from a round that the observer did not see."""
        history = self._histories[packet.topic]
        message = decode(packet.payload, history)
        if isinstance(message, RoundMessage) and not (message.run == history.run and message.round < history.round):
            history.add(message)
        return message

    def describe(self, packet: Packet, in_full: bool = False) -> str:
        try:
            message = self.read(packet)
            text = message.model_dump_json() if in_full else _summary(message)
        except MissingBase as header:
            text = (
                f"{header.kind} run={header.run} round={header.round} holds changes from a round that was not seen "
                "here; its values can be read after the next full frame, at the latest in the next run"
            )
        except Dropped as dropped:
            text = f"not decoded ({dropped})"
        return printable(f"{packet.topic} {len(packet.payload):>5} B {'retained ' * packet.retained}{text}")


def _summary(message: Message) -> str:
    if not isinstance(message, RoundMessage):
        fields = message.model_dump(mode="json", exclude={"kind", "terms"}, exclude_defaults=True)
        return " ".join([message.kind, *(f"{name}={value}" for name, value in fields.items() if value is not None)])
    if isinstance(message, AnswerMessage):
        content = [message.answer.outcome, f"masked={len(message.masked)}"]
    else:
        content = [message.order.task, f"totals={message.order.totals}"]
    for name, matrix in matrices_of(message).items():
        if matrix.size:
            content.append(f"{name}={matrix.shape[0]}x{matrix.shape[1]}[{np.min(matrix):.5g}..{np.max(matrix):.5g}]")
    return " ".join([message.kind, f"run={message.run}", f"round={message.round}", *content])
