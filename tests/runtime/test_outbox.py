import errno
import os

from runtime.files.outbox import Outbox


def test_a_reader_that_takes_nothing_costs_counted_records_and_no_waiting():
    reader, writer = os.pipe()
    outbox = Outbox(writer, capacity=10_000)
    for number in range(5000):
        outbox.put(b"%0999d\n" % number)
    with os.fdopen(reader, "rb") as pipe:
        numbers = [int(pipe.readline())]
        while numbers[-1] != 4999:
            numbers.append(int(pipe.readline()))
        outbox.close()
    os.close(writer)
    assert outbox.lost > 0
    assert len(numbers) + outbox.lost == 5000
    assert numbers == sorted(numbers)


def test_a_full_disk_leaves_only_whole_records(tmp_path, monkeypatch):
    room, write = 25, os.write

    def write_until_full(descriptor, data):
        nonlocal room
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        room -= (written := write(descriptor, data[:room]))
        return written

    with (tmp_path / "out").open("wb") as file:
        monkeypatch.setattr("runtime.files.outbox.os.write", write_until_full)
        outbox = Outbox(file.fileno())
        for _ in range(5):
            outbox.put(b"123456789\n")
        outbox.close()
        monkeypatch.undo()
    assert (tmp_path / "out").read_bytes() == b"123456789\n" * 2
    assert (outbox.lost, outbox.error.errno) == (3, errno.ENOSPC)
