"""`live-ids.py prog|map`: prints the kernel's IDs as JSON.

Unlike `bpftool map show` it opens no map, which could leak another test's program array (see docs/kernels.md).
"""
import ctypes
import errno
import os
import sys

get_next_id = getattr(ctypes.CDLL("libbpf.so.1"), f"bpf_{sys.argv[1]}_get_next_id")
ids, latest = [], ctypes.c_uint32(0)
while (result := get_next_id(latest, ctypes.byref(latest))) == 0:
    ids.append(latest.value)
if result != -errno.ENOENT:
    sys.exit(os.strerror(-result))
print(ids)
