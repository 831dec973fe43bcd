"""Django Channels: a chat room whose WebSocket consumers use different nodes."""

import asyncio

import pytest
from asgiref.testing import ApplicationCommunicator
from channels.generic.websocket import AsyncWebsocketConsumer
from channels.layers import get_channel_layer
from django.conf import settings
from django.test import override_settings

from servers import PATIENCE_S

BACKENDS = {"core": "channels_redis.core.RedisChannelLayer", "pubsub": "channels_redis.pubsub.RedisPubSubChannelLayer"}
ALIASES = ["producer", "worker", "leader"]


class Chat(AsyncWebsocketConsumer):
    groups = ("room",)

    def __init__(self, alias):
        super().__init__()
        self.channel_layer_alias = alias

    async def receive(self, text_data):
        await self.channel_layer.group_send("room", {"type": "chat.line", "text": text_data})

    async def chat_line(self, event):
        await self.send(event["text"])


@pytest.fixture(scope="module", autouse=True)
def django_project():
    settings.configure()


async def join(alias):
    browser = ApplicationCommunicator(Chat(alias), {"type": "websocket"})
    await browser.send_input({"type": "websocket.connect"})
    assert (await browser.receive_output(PATIENCE_S))["type"] == "websocket.accept"
    return browser


async def chat():
    browsers = [await join(alias) for alias in ALIASES for _ in range(2)]
    while browsers:
        lines = [f"line {number} for {len(browsers)}" for number in range(30)]
        for line in lines:
            await browsers[0].send_input({"type": "websocket.receive", "text": line})
        for browser in browsers:
            assert [(await browser.receive_output(PATIENCE_S))["text"] for _ in lines] == lines
        speaker = browsers.pop(0)
        await speaker.send_input({"type": "websocket.disconnect", "code": 1000})
        await speaker.wait(PATIENCE_S)
    for alias in ALIASES:
        await get_channel_layer(alias).flush()


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_member_of_a_group_gets_every_line_in_order(database, backend):
    urls = [database.producer_url, database.worker_url, database.leader_url]
    layers = {
        alias: {"BACKEND": BACKENDS[backend], "CONFIG": {"hosts": [url]}}
        for alias, url in zip(ALIASES, urls, strict=True)
    }
    with override_settings(CHANNEL_LAYERS=layers):
        asyncio.run(chat())
