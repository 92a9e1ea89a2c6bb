"""A wrong argument gets a short UsageError, and nothing else happens."""

import ctypes
import inspect
import io
import threading

import numpy as np
import pytest

import mojette_ecc
from mojette_ecc import UsageError, decode, decode_into, encode, encode_into, shard_sizes
from mojette_ecc.shards import encode as general_path
from tests.damage import noise

DATA = noise(3000)
SHARDS = encode(DATA)
FLAGS = {"systematic", "ignore_checksums", "salvage"}


def closed():
    stream = io.BytesIO()
    stream.close()
    return stream


def right_arguments():
    return {
        "encode": {"data": DATA},
        "decode": {"shards": SHARDS},
        "rebuild": {"shards": SHARDS, "numbers": [0]},
        "inspect_shard": {"shard": SHARDS[0]},
        "shard_sizes": {"size": 5},
        "encode_into": {"data": DATA, "buffers": [bytearray(9000) for _ in SHARDS]},
        "decode_into": {"shards": SHARDS, "buffer": bytearray(9000)},
        "encode_stream": {"source": io.BytesIO(DATA), "sinks": [io.BytesIO() for _ in SHARDS]},
        "decode_stream": {"shards": SHARDS, "sink": io.BytesIO()},
        "verify_streams": {"shards": SHARDS},
        "repair_streams": {"shards": SHARDS[1:], "sink_for": lambda _: io.BytesIO()},
    }


def written(arguments):
    outputs = [*arguments.get("buffers", ()), arguments.get("buffer", b"")]
    sinks = [*arguments.get("sinks", ()), arguments.get("sink", io.BytesIO())]
    return any(map(any, outputs)) or any(sink.getvalue() for sink in sinks)


@pytest.mark.parametrize("name", right_arguments())
def test_every_argument_refuses_what_it_cannot_use(name):
    call = getattr(mojette_ecc, name)
    wrong = [4.0, -1, object(), [1.5] * 6000, "a\0b", "\ud800", io.StringIO("text"), closed()]
    for parameter in inspect.signature(call).parameters.keys() - FLAGS:
        for value in wrong:
            arguments = right_arguments()[name]
            with pytest.raises(UsageError) as refused:
                call(**{**arguments, parameter: value})
            assert len(str(refused.value)) < 200
            assert "--" not in str(refused.value)
            assert not written(arguments)
    call(**right_arguments()[name])


def test_a_float_size_poisons_nothing_and_numpy_integers_are_exact():
    with pytest.raises(UsageError, match="whole number"):
        shard_sizes(1.1e7)
    assert shard_sizes(11_000_000) == list(map(len, encode(bytes(11_000_000))))
    for size in (np.uint8(200), np.int16(30_000), np.int32(2**31 - 1), np.uint64(1000)):
        sizes = shard_sizes(size, np.uint8(10), np.int8(4))
        assert sizes == shard_sizes(int(size), 10, 4)
        assert set(map(type, sizes)) == {int}
    out = io.BytesIO()
    mojette_ecc.decode_stream(SHARDS, out, start=np.uint8(200), end=np.int16(2900))
    assert out.getvalue() == DATA[200:2900]


@pytest.mark.parametrize(
    "array",
    [
        np.array([None] * 4000),
        np.zeros(4000, [("count", "i4"), ("thing", "O")]),
        (ctypes.py_object * 4000)(),
        (ctypes.c_char_p * 4000)(),
        (ctypes.c_wchar_p * 4000)(),
        (ctypes.POINTER(ctypes.c_int) * 4000)(),
        np.ma.masked_equal(np.arange(4000), 7),
    ],
    ids=lambda array: type(array).__name__,
)
def test_pointers_and_hidden_values_are_neither_read_nor_written(array):
    for call in (
        lambda: encode(array),
        lambda: encode(array if np.ma.is_masked(array) else memoryview(array)),
        lambda: decode([array, *SHARDS]),
        lambda: decode_into(SHARDS, array),
        lambda: encode_into(DATA, [array, *(bytearray(9000) for _ in range(5))]),
        lambda: mojette_ecc.inspect_shard(array),
    ):
        with pytest.raises(UsageError, match=r"pointers|masked"):
            call()


@pytest.mark.parametrize(
    "array",
    [
        np.arange(600, dtype=">u2").reshape(20, 30),
        np.arange(600).reshape(20, 30).T,
        np.arange(600) * 1j,
        np.ones(600, [("Offset", "i4"), ("z", "f8")]),
        np.ma.array(np.arange(600)),
        (ctypes.c_ubyte * 600)(1, 2, 3),
    ],
    ids=lambda array: memoryview(array).format,
)
def test_arrays_of_plain_values_are_encoded_as_their_bytes(array):
    plain = memoryview(array).tobytes()
    assert encode(array) == encode(plain)
    outs = [np.zeros((50, 100), np.float32) for _ in range(6)]
    assert encode_into(array, outs) == encode(plain)


def test_data_that_another_thread_changes_gives_shards_that_decode():
    data, done = bytearray(noise(300_000)), threading.Event()
    words = np.frombuffer(data, np.uint32)

    def scribble():
        while not done.is_set():
            np.invert(words, out=words)

    thread = threading.Thread(target=scribble)
    thread.start()
    try:
        for given in (data, memoryview(data).toreadonly(), words) * 15:
            try:
                shards = encode(given)
            except UsageError:
                continue
            assert len(decode(shards[2:])) == len(data)
    finally:
        done.set()
        thread.join()


def test_data_that_changes_between_the_two_readings_is_refused(monkeypatch):
    data, make_set_id = bytearray(700_000), general_path.make_set_id

    def change_meanwhile(*arguments):
        data[-1] = 1
        return make_set_id(*arguments)

    monkeypatch.setattr(general_path, "make_set_id", change_meanwhile)
    with pytest.raises(UsageError, match="changed"):
        encode(data, stripe_size=256 << 10)


def test_a_stream_that_cannot_serve_is_refused_before_any_is_written(tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    sinks, both = [io.BytesIO() for _ in range(5)], io.BytesIO(SHARDS[0])
    with (tmp_path / "file").open("rb") as read_only, pytest.raises(UsageError, match="'rb'"):
        mojette_ecc.encode_stream(io.BytesIO(DATA), [*sinks, read_only])
    with pytest.raises(UsageError, match="both read and written"):
        mojette_ecc.encode_stream(both, [*sinks, both])
    with pytest.raises(UsageError, match="both read and written"):
        mojette_ecc.decode_stream([both, *SHARDS[1:]], both)
    assert not written({"sinks": sinks})
    assert both.getvalue() == SHARDS[0]


def test_errors_about_buffers_advise_no_flags():
    with pytest.raises(mojette_ecc.AmbiguousSetError, match=r"Give only its shards\.$"):
        decode([*SHARDS, *encode(b"other")])
    with pytest.raises(mojette_ecc.RestoreError, match="decode_stream with salvage=True"):
        decode(encode(DATA, systematic=True)[:3])


def test_shards_given_as_places_are_not_quoted():
    with pytest.raises(UsageError, match="call decode") as refused:
        mojette_ecc.open(SHARDS)
    assert len(str(refused.value)) < 200


CALLS_ON_PLACES = {
    "open": {"places": "loose"},
    "encode_file": {"source": "folder/file", "places": "new"},
    "decode_file": {"places": "loose", "output": "new"},
    "encode_tree": {"folder": "folder", "places": "new"},
    "decode_tree": {"places": "tree", "output": "new"},
    "verify": {"places": "loose"},
    "repair": {"places": "loose"},
    "info": {"places": "loose"},
    "ls": {"places": "tree"},
    "forget": {"places": "loose"},
    "protect": {"path": "folder/file", "output": "new"},
}


def test_calls_on_places_refuse_wrong_arguments_before_they_write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "file").write_bytes(DATA)
    mojette_ecc.encode_file("folder/file", "loose")
    mojette_ecc.encode_tree("folder", "tree")
    before = sorted(tmp_path.rglob("*"))
    wrong = [1.5, object(), [1.5], SHARDS, SHARDS[0], b"a" * 9000, "a\0b", np.arange(3), closed()]
    for name, right in CALLS_ON_PLACES.items():
        call = getattr(mojette_ecc, name)
        for parameter in inspect.signature(call).parameters.values():
            if parameter.annotation is bool:
                continue
            for value in wrong[parameter.name == "redundancy" :]:
                with pytest.raises(UsageError) as refused:
                    call(**{**right, parameter.name: value})
                assert len(str(refused.value)) < 300, (name, parameter.name)
    assert sorted(tmp_path.rglob("*")) == before
