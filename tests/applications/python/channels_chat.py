"""Usage: channels_chat BACKEND URL...

Runs a chat room of Django Channels, with two WebSocket consumers on each URL. Each browser in turn says 30 lines and
leaves. The program prints the lines that each browser got.
"""

import asyncio
import json
import sys

from asgiref.testing import ApplicationCommunicator
from channels.generic.websocket import AsyncWebsocketConsumer
from django.conf import settings

TIMEOUT_S = 60

backend, *urls = sys.argv[1:]
layers = {f"layer {index}": {"BACKEND": backend, "CONFIG": {"hosts": [url]}} for index, url in enumerate(urls)}
settings.configure(CHANNEL_LAYERS=layers)


class Chat(AsyncWebsocketConsumer):
    groups = ("room",)

    def __init__(self, alias):
        super().__init__()
        self.channel_layer_alias = alias

    async def receive(self, text_data):
        await self.channel_layer.group_send("room", {"type": "chat.line", "text": text_data})

    async def chat_line(self, event):
        await self.send(event["text"])


async def join(alias):
    browser = ApplicationCommunicator(Chat(alias), {"type": "websocket"})
    await browser.send_input({"type": "websocket.connect"})
    assert (await browser.receive_output(TIMEOUT_S))["type"] == "websocket.accept"
    return browser


async def chat():
    browsers = [await join(alias) for alias in layers for _ in range(2)]
    transcripts = [[] for _ in browsers]
    for turn, speaker in enumerate(browsers):
        lines = [f"{turn}:{number}" for number in range(30)]
        for line in lines:
            await speaker.send_input({"type": "websocket.receive", "text": line})
        for browser, transcript in zip(browsers[turn:], transcripts[turn:], strict=True):
            transcript += [(await browser.receive_output(TIMEOUT_S))["text"] for _ in lines]
        await speaker.send_input({"type": "websocket.disconnect", "code": 1000})
        await speaker.wait(TIMEOUT_S)
    return transcripts


print(json.dumps(asyncio.run(chat())))
