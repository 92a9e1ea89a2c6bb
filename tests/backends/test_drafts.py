import io

import mojette_ecc
from mojette_ecc.gate.drafts import temporary


def test_no_draft_has_an_ending_that_nextcloud_forbids():
    assert not temporary("f").endswith((".part", ".filepart"))


def test_drafts_of_this_version_and_of_released_ones_are_swept(tmp_path):
    released = temporary("f").rpartition(".")[0] + ".part"
    for name in (temporary("f"), released):
        (tmp_path / name).write_bytes(b"half a shard")
    mojette_ecc.encode_file(io.BytesIO(b"data"), tmp_path, 1, 1, name="f")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["f.00.mjt", "f.01.mjt"]
