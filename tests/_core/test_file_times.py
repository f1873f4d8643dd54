import os
import time

from laminoscan.io.listing import stamp_of


def test_a_file_overwritten_with_its_size_and_time_kept_has_changed(tmp_path):
    file = tmp_path / "view.tif"
    file.write_bytes(b"old")
    before, written = stamp_of([file]), file.stat()
    time.sleep(0.05)  # longer than a tick of the file system's clock
    file.write_bytes(b"new")
    os.utime(file, ns=(written.st_atime_ns, written.st_mtime_ns))
    assert stamp_of([file]) != before
