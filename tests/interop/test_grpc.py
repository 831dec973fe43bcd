"""A grpcio client, generated from proto/ as any user's would be."""

import importlib
import sys
from pathlib import Path
from types import SimpleNamespace

import grpc
import pytest
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from redis.crc import key_slot

from servers import PATIENCE_S, run

PROTO = Path(__file__).parents[2] / "proto"
KEYS = [b"key:%d" % index for index in range(60)]


@pytest.fixture(scope="module")
def pb(tmp_path_factory):
    """Everything that protoc generates, in one namespace."""
    out = tmp_path_factory.mktemp("generated")
    files = sorted(PROTO.glob("ringcache/v1/*.proto"))
    flags = [f"--proto_path={PROTO}", f"--python_out={out}", f"--grpc_python_out={out}"]
    done = run(sys.executable, "-m", "grpc_tools.protoc", *flags, *files)
    assert done.returncode == 0, done
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(out)
        names = [f"ringcache.v1.{file.stem}{suffix}" for file in files for suffix in ["_pb2", "_pb2_grpc"]]
        modules = [importlib.import_module(name) for name in names]
    return SimpleNamespace(**{name: item for module in modules for name, item in vars(module).items()})


@pytest.fixture
def channel(cluster):
    with grpc.insecure_channel(cluster.nodes[0].address, options=[("grpc.enable_http_proxy", 0)]) as channel:
        yield channel


@pytest.fixture
def cache(pb, channel):
    return pb.CacheStub(channel)


def test_one_node_serves_the_keys_of_all(pb, cache):
    for key in KEYS:
        assert cache.Set(pb.SetRequest(key=key, value=key + b"\xff")).stored
    assert [cache.Get(pb.GetRequest(key=key)).value for key in KEYS] == [key + b"\xff" for key in KEYS]
    *found, missing = cache.MultiGet(pb.MultiGetRequest(keys=[*KEYS, b"missing"])).items
    assert [item.value for item in found] == [key + b"\xff" for key in KEYS]
    assert not missing.HasField("value")
    assert cache.Delete(pb.DeleteRequest(keys=[*KEYS, b"missing"])).deleted == len(KEYS)


def test_an_empty_value_is_not_a_missing_one(pb, cache):
    cache.Set(pb.SetRequest(key=b"key", value=b"", database=1))
    assert cache.Get(pb.GetRequest(key=b"key", database=1)).HasField("value")
    assert not cache.Get(pb.GetRequest(key=b"key")).HasField("value")


def test_conditions(pb, cache):
    def stored(value, **condition):
        return cache.Set(pb.SetRequest(key=b"key", value=value, **condition)).stored

    assert not stored(b"a", if_present=True)
    assert stored(b"a", if_absent=True)
    assert not stored(b"b", if_absent=True)
    assert not stored(b"b", if_equal=b"")
    assert stored(b"b", if_equal=b"a")
    assert cache.Get(pb.GetRequest(key=b"key")).value == b"b"


def test_expiry(pb, cache):
    cache.Set(pb.SetRequest(key=b"key", value=b"value", ttl_ms=10_000_000))
    assert 0 < cache.Get(pb.GetRequest(key=b"key")).ttl_ms <= 10_000_000
    assert cache.Expire(pb.ExpireRequest(key=b"key")).changed
    assert not cache.Get(pb.GetRequest(key=b"key")).HasField("ttl_ms")
    assert cache.Expire(pb.ExpireRequest(key=b"key", ttl_ms=0)).changed
    assert not cache.Get(pb.GetRequest(key=b"key")).HasField("value")


def test_counters_and_their_refusal(pb, cache):
    assert cache.Increment(pb.IncrementRequest(key=b"n")).value == 1
    assert cache.Increment(pb.IncrementRequest(key=b"n", by=-5)).value == -4
    cache.Set(pb.SetRequest(key=b"n", value=b"text"))
    with pytest.raises(grpc.RpcError, match="not an integer") as refusal:
        cache.Increment(pb.IncrementRequest(key=b"n"))
    assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_execute(pb, cache):
    def execute(*args):
        return cache.Execute(pb.Command(args=args))

    assert execute(b"MSET", b"a", b"1", b"b", b"2").status == "OK"
    assert execute(b"DBSIZE").integer == 2
    assert list(execute(b"MGET", b"b", b"c").array.items) == [pb.Value(data=b"2"), pb.Value(null=pb.Null())]
    for bad in [execute(b"NOSUCH"), execute(b"GET"), execute()]:
        assert (bad.error.code, bad.error.message[:4]) == (pb.ERROR_CODE_REJECTED, "ERR ")


def test_a_pipeline_answers_every_id_and_keeps_each_keys_order(pb, cache):
    def batch(number, key):
        steps = [[b"SET", key, b"%d" % number], [b"INCR", key], [b"GET", key]]
        return pb.PipelineRequest(commands=[pb.Command(id=3 * number + i, args=args) for i, args in enumerate(steps)])

    responses = cache.Pipeline((batch(*numbered) for numbered in enumerate(KEYS)), timeout=PATIENCE_S)
    replies = sorted((reply for response in responses for reply in response.replies), key=lambda reply: reply.id)
    assert [reply.id for reply in replies] == list(range(3 * len(KEYS)))
    expected = [[pb.Value(status="OK"), pb.Value(integer=n), pb.Value(data=b"%d" % n)] for n in range(1, len(KEYS) + 1)]
    assert [reply.value for reply in replies] == [value for values in expected for value in values]


def test_redirects_agree_with_the_slot_map(pb, cache, channel, cluster):
    slot_map = pb.ClusterStub(channel).GetSlotMap(pb.GetSlotMapRequest())
    owners = [
        slot_map.nodes[span.primary].address
        for span in slot_map.ranges
        for _ in range(span.slots.first, span.slots.last + 1)
    ]
    assert len(owners) == 16384
    for key in KEYS:
        value = cache.Execute(pb.Command(args=[b"GET", key], routing=pb.ROUTING_DIRECT))
        if (owner := owners[key_slot(key)]) == cluster.nodes[0].address:
            assert value.HasField("null")
        else:
            assert (value.error.code, value.error.moved_to) == (pb.ERROR_CODE_MOVED, owner)


@pytest.mark.parametrize("service", ["", "ringcache.v1.Cache"])
def test_health(channel, service):
    answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service))
    assert answer.status == health_pb2.HealthCheckResponse.SERVING


def test_reflection(channel):
    database = ProtoReflectionDescriptorDatabase(channel)
    assert {"ringcache.v1.Cache", "ringcache.v1.Cluster"} <= set(database.get_services())
    service = DescriptorPool(database).FindServiceByName("ringcache.v1.Cache")
    assert service.FindMethodByName("Pipeline").input_type.full_name == "ringcache.v1.PipelineRequest"
