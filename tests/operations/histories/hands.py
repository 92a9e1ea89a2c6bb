"""What an operator can do to the source and the disks, and how a command is run and audited."""

import io

import mojette_ecc
from mojette_ecc import MojetteError, Summary
from tests.operations.histories.oracle import Oracle
from tests.operations.histories.world import Killed, World, files_in, killed_at, state_of


def attempt(call, *arguments, kill=None, **options):
    """What the call returns, or the error that it raises on purpose, or None if it is killed."""
    try:
        with killed_at(kill):
            return call(*arguments, **options)
    except MojetteError as error:
        return error
    except Killed:
        return None


def succeeded(result):
    return isinstance(result, Summary) and result.status in ("intact", "repaired")


class Hands:
    """A step is the name of a method and its arguments. One that does not apply does nothing."""

    names = ()
    is_tree = True

    def __init__(self, layout, buckets):
        *self.code, places = layout
        self.world = World(places, buckets)
        self.oracle = Oracle(self.world, self.is_tree)
        self._answers = {}

    def do(self, verb, *arguments):
        getattr(self, verb)(*arguments)

    def audited(self, request, call, **options):
        """Attempt the call on the request's places, under the eyes of the oracle."""
        before = self.oracle.look(request.places)
        result = attempt(call, request.places, **options)
        self.oracle.audit(request, before, finished=not isinstance(result, MojetteError | None))
        return result

    # The source

    def edit(self, file, size=20):
        self.world.write(self._name(file), self.world.fresh(size), self.world.times.now())

    def backdate(self, file):
        """An edit that brings an old time with it, as unpacking an archive does."""
        self.world.write(self._name(file), self.world.fresh(20), self.world.times.long_ago())

    def touch(self, file):
        if old := self.world.source.get(self._name(file)):
            self.world.write(self._name(file), old.content, self.world.times.now())

    def rot(self, file, growth=0):
        if old := self.world.source.get(self._name(file)):
            content = self.world.fresh(len(old.content) + growth)
            self.world.write(self._name(file), content, old.mtime)

    def grow(self, file):
        self.rot(file, 8)

    def rename(self, file):
        if self._name(file) in self.world.source:
            self.world.write(self._name(file + 1), *self.world.delete(self._name(file)))

    def delete(self, file):
        if self._name(file) in self.world.source:
            self.world.delete(self._name(file))

    def wipe(self, litter):
        for name in list(self.world.source):
            self.world.delete(name)
        if litter:
            self.edit(len(self.names) - 1)

    def truncate(self, file):
        if self._name(file) in self.world.source:
            self.edit(file, 0)

    def retime(self, how):
        """All files get other times, in one of the ways that tests/clocks.py names."""
        old = dict(self.world.source)
        for name, mtime in self.world.times.move({n: v.mtime for n, v in old.items()}, how).items():
            self.world.write(name, old[name].content, mtime)

    def turn_clock_back(self, days):
        self.world.times.turn_back(days)

    # The disks

    def lose(self, place):
        self.world.take_out(self._place(place))

    def empty(self, place):
        self.lose(place)
        self._place(place).mkdir()

    def snapshot(self, place):
        return self.world.copy(self._place(place)) if self._place(place).exists() else None

    def roll_back(self, place, age=0):
        if self.world.drawer[self._place(place)]:
            self.world.put_back(self._place(place), age)

    def reorder(self, place):
        self.world.places.append(self.world.places.pop(place % len(self.world.places)))

    def drop_shard(self, place, which):
        if path := self._harm(place, which):
            path.unlink()

    def spoil_shard(self, place, which):
        if path := self._harm(place, which):
            content = bytearray(path.read_bytes())
            content[which * 997 % len(content)] ^= 0x55
            self.world.spoil(path, content)
        return path

    def _restore_tree(self, places, kept=False):
        return dict(self._decode_tree(places, kept)[1])

    def _decode_tree(self, places, kept=False):
        def decode():
            with self.world.scratch() as folder:
                result = attempt(mojette_ecc.decode_tree, places, folder, kept=kept, threads=1)
                return result, files_in(folder)

        return self._once(decode, places, kept)

    def _restore_set(self, which, kept=False, places=None):
        places = places or self.world.places

        def decode():
            out, how = io.BytesIO(), {"which": which, "kept": kept, "threads": 1}
            result = attempt(mojette_ecc.decode_file, places, out, **how)
            return None if isinstance(result, MojetteError) else out.getvalue()

        return self._once(decode, places, kept, which)

    def _once(self, read, places, *question):
        """Most of a history's time goes into decoding, and many steps leave the disks alone."""
        key = (*question, *map(state_of, places))
        if key not in self._answers:
            self._answers[key] = read()
        return self._answers[key]

    def _harm(self, place, which):
        """The shard that is about to be harmed, if the place has any."""
        shards = [path for path in self.world.shards(self._place(place)) if path.is_file()]
        return shards[which % len(shards)] if shards else None

    def _name(self, number):
        return self.names[number % len(self.names)]

    def _place(self, number):
        return sorted(self.world.places)[number % len(self.world.places)]
