"""With no spare shard left, flip bits in the survivors and still get the data back."""

import random

import mojette_ecc

rng = random.Random(1)
data = rng.randbytes(8 << 20)
survivors = [bytearray(shard) for shard in mojette_ecc.encode(data, needed=4, spare=2)[2:]]

for _ in range(10):
    shard = rng.choice(survivors)
    shard[rng.randrange(len(shard))] ^= 1 << rng.randrange(8)

restored = bytearray(len(data))
report = mojette_ecc.decode_into(survivors, restored)
assert restored == data
print(f"missing shards: {report.info.missing}")
print(f"corrected {report.corrected_line_sums} line sums; stripes by method: {report.methods}")

# Past what the code can mend, the answer is an error and never wrong bytes.
survivors[0][: 1 << 20] = bytes(1 << 20)
try:
    mojette_ecc.decode(survivors)
except mojette_ecc.RestoreError as error:
    print(error)
