"""Remote places behind a proxy that delays and counts, beside rclone moving the same shards."""

import os
import resource
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from unittest import mock

import mojette_ecc
from bench.racing import BIN, TMPFS, Contender, Run, Timing, command, multiple, race, table
from mojette_ecc.backends.base import Access, Spot
from mojette_ecc.backends.urls import resolve
from tests.backends.installed import MinioServer, OpenSshServer, RcloneServer
from tests.backends.proxy import Proxy
from tests.backends.servers import AWS, HOST, Buckets
from tests.damage import noise
from tests.snapshots import contents

ROUND_TRIP = 0.04
LONG_ROUND_TRIP = 0.25
FILES, FILE_BYTES, LARGE_BYTES = 200, 10 << 10, 100 << 20
RATE = 100e6 / 8
ROUNDS = 3

METHOD = f"""\
4+2 over three places, on OpenSSH's sshd or MinIO, behind a loopback proxy with a round
trip of {ROUND_TRIP * 1000:.0f} ms. Servers and proxy share the cores with the clients. Times are
of whole processes, the median of {ROUNDS}, and each result is decoded and compared. Trees have
files of 10 KiB, twenty to a folder. rclone runs once for each place, all three at once, with 32
transfers and its checks turned off. It copies ready-made shards, for a decode only the four that
are needed, and neither syncs nor renames them. Round trips in series are the time at a round trip
of {LONG_ROUND_TRIP * 1000:.0f} ms less the time at none, and include those of TCP and SSH."""

CPU_ROUNDS, REQUESTS = 9, 100
CPU_METHOD = f"""\
The client's CPU time, with MinIO on loopback and no proxy: the median of {CPU_ROUNDS}. A local
encode writes to tmpfs. A whole process also imports botocore and loads its description of S3.
A small request is a PUT, a HEAD or a GET of 10 KiB, in equal numbers."""

_RCLONE = (
    "--config= --transfers=32 --checkers=32 --no-check-dest --ignore-checksum --ignore-size "
    "--no-update-modtime --use-server-modtime --retries=1"
)


class Line:
    """Three places on one server, behind a proxy."""

    def __init__(self, server: Buckets | OpenSshServer, proxy: Proxy) -> None:
        self.server, self.proxy = server, proxy
        self.name = "S3" if isinstance(server, Buckets) else "SFTP"

    def urls(self, *, direct: bool = False) -> list[str]:
        port = None if direct else self.proxy.port
        return [self.server.url(f"place{number}", port) for number in range(3)]

    def clear(self) -> None:
        if self.name == "S3":
            client = self.server.client()
            for bucket in ("place0", "place1", "place2"):
                with suppress(client.exceptions.BucketAlreadyOwnedByYou):
                    client.create_bucket(Bucket=bucket)
                empty(client, bucket)
        else:
            for place in self.server.root.iterdir():
                shutil.rmtree(place)

    def rclone(self, folder: Path, *, up: bool) -> Run:
        server, port = self.server, self.proxy.port
        if self.name == "S3":
            top = ":s3:"
            flags = f"--s3-provider=Other --s3-env-auth --s3-endpoint=http://{HOST}:{port} "
            flags += "--s3-no-check-bucket --s3-no-head --s3-disable-checksum --fast-list"
        else:
            top = f":sftp:{server.root}/"
            flags = f"--sftp-host={HOST} --sftp-port={port} --sftp-user={server.user} "
            flags += f"--sftp-key-file={server.key_file} --sftp-shell-type=none "
            flags += "--sftp-disable-hashcheck --sftp-set-modtime=false --sftp-chunk-size=255k"
        flags += "" if up else " --exclude=*.0[45].mjt"
        script = []
        for number in range(3):
            ends = [f"{folder}/place{number}", f"{top}place{number}"][:: 1 if up else -1]
            words = [RcloneServer.program, "copy", *ends, *_RCLONE.split(), *flags.split()]
            script.append(f"{shlex.join(words)} & p{number}=$!;")
        return command("sh", "-c", " ".join([*script, "wait $p0 && wait $p1 && wait $p2"]))


def empty(client, bucket: str) -> None:
    for page in client.get_paginator("list_objects_v2").paginate(Bucket=bucket):
        for entry in page.get("Contents", ()):
            client.delete_object(Bucket=bucket, Key=entry["Key"])


@contextmanager
def bare_home() -> Iterator[Path]:
    """A folder to work in, with none of the user's keys or credentials in reach."""
    with tempfile.TemporaryDirectory(dir=TMPFS) as name, mock.patch.dict(os.environ):
        for variable in [each for each in os.environ if each.startswith(("AWS_", "SSH_AUTH"))]:
            del os.environ[variable]
        os.environ.update(AWS, HOME=name, NO_PROXY=HOST, no_proxy=HOST)
        yield Path(name)


@contextmanager
def line_to(server: Buckets | OpenSshServer, rate: float | None = None) -> Iterator[Line]:
    with ExitStack() as stack:
        stack.callback(server.start().stop)
        stack.callback((proxy := Proxy(server.port, ROUND_TRIP, rate)).stop)
        (line := Line(server, proxy)).clear()
        yield line


def encode(source: Path, places: list) -> None:
    (mojette_ecc.encode_tree if source.is_dir() else mojette_ecc.encode_file)(source, places)


def same(copy: Path, source: Path) -> bool:
    if source.is_file():
        right = copy.read_bytes() == source.read_bytes()
        copy.unlink()
    else:
        right = contents(copy) == contents(source)
        shutil.rmtree(copy)
    return right


def restores(places: list, source: Path) -> bool:
    out = source.with_name("check")
    (mojette_ecc.decode_tree if source.is_dir() else mojette_ecc.decode_file)(places, out)
    return same(out, source)


def races(line: Line, source: Path) -> dict[str, tuple[Timing, Timing]]:
    shards, fetched, out = (source.with_name(name) for name in ("shards", "fetched", "out"))
    encode(source, [shards / f"place{number}" for number in range(3)])
    outputs = [word for url in line.urls() for word in ("-o", url)]
    uploads = 0

    def uploaded(_: Run) -> bool:
        nonlocal uploads
        right, uploads = restores(line.urls(direct=True), source), uploads + 1
        if uploads < 2 * ROUNDS:
            line.clear()
        return right

    def downloaded(_: Run) -> bool:
        right = restores(sorted(fetched.iterdir()), source)
        shutil.rmtree(fetched)
        return right

    ours = Contender(partial(command, BIN / "mojette", "encode", source, *outputs), uploaded)
    theirs = Contender(partial(line.rclone, shards, up=True), uploaded)
    up = race({"ours": ours, "rclone": theirs}, ROUNDS)
    decode = partial(command, BIN / "mojette", "decode", *line.urls(), "-o", out)
    ours = Contender(decode, lambda _: same(out, source))
    theirs = Contender(partial(line.rclone, fetched, up=False), downloaded)
    down = race({"ours": ours, "rclone": theirs}, ROUNDS)
    shutil.rmtree(shards)
    return {"encode": (up["ours"], up["rclone"]), "decode": (down["ours"], down["rclone"])}


def small_read(line: Line, source: Path) -> None:
    with mojette_ecc.open(line.urls()) as file, source.open("rb") as original:
        for each in (file, original):
            each.seek(LARGE_BYTES // 2)
        if file.read(4096) != original.read(4096):
            raise AssertionError("the read gave wrong bytes")


def trips_in_series(line: Line, source: Path) -> float:
    def seconds(round_trip: float) -> float:
        line.proxy.round_trip, start = round_trip, time.perf_counter()
        small_read(line, source)
        return time.perf_counter() - start

    near, far = (min(seconds(each) for _ in range(2)) for each in (0, LONG_ROUND_TRIP))
    line.proxy.round_trip = ROUND_TRIP
    return (far - near) / LONG_ROUND_TRIP


def requests_to_decode(line: Line, source: Path) -> int:
    line.proxy.reset()
    if not restores(line.urls(), source):
        raise AssertionError("the decode gave wrong bytes")
    return len(line.proxy.requests)


def requests_to_repair(line: Line, source: Path) -> int:
    empty(line.server.client(), "place1")
    line.proxy.reset()
    mojette_ecc.repair(line.urls())
    count = len(line.proxy.requests)
    if not restores(line.urls(direct=True)[1:], source):
        raise AssertionError("the repair gave wrong bytes")
    return count


def make_tree(root: Path, count: int) -> Path:
    for number in range(count):
        (inner := root / str(number // 20)).mkdir(parents=True, exist_ok=True)
        (inner / str(number)).write_bytes(noise(FILE_BYTES, number))
    return root


class Results:
    def __init__(self) -> None:
        self.counted: list[list[object]] = []
        self.timed: list[list[object]] = []
        self.cpu: list[list[object]] = []

    def count(self, work: str, figure: float) -> None:
        self.counted.append([work, f"{round(figure, 2):,}"])

    def race(self, line: Line, source: Path, what: str) -> dict[str, tuple[Timing, Timing]]:
        """It leaves the source in the places."""
        line.clear()
        raced = races(line, source)
        for verb, (ours, theirs) in raced.items():
            ratio = multiple(ours.seconds / theirs.seconds)
            peak = f"{ours.peak_mib:.0f} MiB"
            self.timed.append([f"{line.name}, {verb} {what}", ours, theirs, ratio, peak])
        return raced


def over_sftp(folder: Path, large: Path, tree: Path, results: Results) -> None:
    with line_to(OpenSshServer(folder / "ssh")) as line:
        for verb, (ours, _) in results.race(line, tree, f"{FILES} files").items():
            work = f"SFTP, {verb} {FILES} files: elapsed round trips for each"
            results.count(work, ours.seconds / ROUND_TRIP / FILES)
        results.race(line, large, f"{LARGE_BYTES >> 20} MiB")
        work = "SFTP, open and read 4 KiB: round trips in series"
        results.count(work, trips_in_series(line, large))
    (folder / "medium").write_bytes(noise(LARGE_BYTES // 4))
    with line_to(OpenSshServer(folder / "slow"), RATE) as line:
        results.race(line, folder / "medium", f"{LARGE_BYTES >> 22} MiB at {RATE / 125e3:g} Mbit/s")


def children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def cpu_to_encode(line: Line, source: Path, *, whole_process: bool) -> dict[str, Timing]:
    local = source.with_name("local")

    def run(places: list) -> list:
        if whole_process:
            outputs = [word for place in places for word in ("-o", place)]
            words = [BIN / "mojette", "encode", source, *outputs]
            subprocess.run(words, check=True, capture_output=True)
        else:
            encode(source, places)
        return places

    def is_right(places: list) -> bool:
        right = restores(places, source)
        line.clear()
        shutil.rmtree(local, ignore_errors=True)
        return right

    line.clear()
    targets = {"ours": line.urls(direct=True), "peer": [local / name for name in "abc"]}
    contenders = {name: Contender(partial(run, each), is_right) for name, each in targets.items()}
    return race(contenders, CPU_ROUNDS, children_cpu if whole_process else time.process_time)


def cpu_for_a_request(line: Line) -> dict[str, Timing]:
    data, client = noise(FILE_BYTES), line.server.client()
    (place,) = resolve(line.urls(direct=True)[0])

    def ours() -> bytes:
        with closing(place.create("small", Access())) as file:
            file.write(data)
            file.finish()
        with closing(place.source(Spot(place, "small"))) as source:
            return bytes(source.read(0, source.size))

    def botocores() -> bytes:
        named = {"Bucket": "place0", "Key": "small"}
        client.put_object(Body=data, **named)
        client.head_object(**named)
        return client.get_object(**named)["Body"].read()

    contenders = {
        name: Contender(lambda each=each: {each() for _ in range(REQUESTS)}, {data}.__eq__)
        for name, each in (("ours", ours), ("peer", botocores))
    }
    with closing(place):
        place.list()
        return race(contenders, CPU_ROUNDS, lambda: time.process_time() / (3 * REQUESTS))


def cpu_rows(line: Line, large: Path) -> list[list[object]]:
    rows = []
    for whole_process, how in ((False, "in a running program"), (True, "as a whole process")):
        ours, local = cpu_to_encode(line, large, whole_process=whole_process).values()
        ratio = multiple(ours.seconds / local.seconds)
        rows.append([f"encode {LARGE_BYTES >> 20} MiB, {how}", ours, f"local: {local}", ratio])
    ours, peer = cpu_for_a_request(line).values()
    ratio = multiple(ours.seconds / peer.seconds)
    return [*rows, ["a small request", ours, f"botocore's client: {peer}", ratio]]


def over_s3(folder: Path, large: Path, tree: Path, results: Results) -> None:
    with line_to(MinioServer(folder / "minio")) as line:
        results.cpu += cpu_rows(line, large)
        line.clear()
        encode(tree, line.urls(direct=True))
        work = f"S3, repair one place of {FILES} files: requests"
        results.count(work, requests_to_repair(line, tree))
        results.race(line, tree, f"{FILES} files")
        results.race(line, large, f"{LARGE_BYTES >> 20} MiB")
        work = f"S3, decode {LARGE_BYTES >> 20} MiB: requests"
        results.count(work, requests_to_decode(line, large))
        line.proxy.reset()
        small_read(line, large)
        work = "S3, open and read 4 KiB: bytes"
        results.count(work, line.proxy.received)


def run() -> str:
    if not (OpenSshServer.program and RcloneServer.program and MinioServer.program):
        raise SystemExit("this part needs sshd, rclone and minio")
    results = Results()
    with bare_home() as folder:
        (large := folder / "large").write_bytes(noise(LARGE_BYTES))
        tree = make_tree(folder / "tree", FILES)
        over_sftp(folder, large, tree, results)
        over_s3(folder, large, tree, results)
    heads = "work", "ours", "rclone", "ratio", "our memory"
    counted = table(("work", "measured"), results.counted)
    cpu = table(("work on S3", "ours", "beside", "ratio"), results.cpu)
    return "\n\n".join([METHOD, counted, table(heads, results.timed), CPU_METHOD, cpu])
