"""Spread an archive over three places, lose one, and read a member straight from the shards.

The places here are folders. URLs such as s3://bucket/prefix work in the same way.
"""

import shutil
import tempfile
import zipfile
from pathlib import Path

import mojette_ecc

with tempfile.TemporaryDirectory() as folder:
    archive = Path(folder, "notes.zip")
    with zipfile.ZipFile(archive, "w") as writer:
        writer.writestr("hello.txt", "Read without restoring the archive.")

    places = [Path(folder, disk) for disk in ("disk-a", "disk-b", "disk-c")]
    mojette_ecc.encode_file(archive, places)
    archive.unlink()
    shutil.rmtree(places[0])

    with mojette_ecc.open(places, "notes.zip") as file, zipfile.ZipFile(file) as reader:
        print(reader.read("hello.txt").decode())
