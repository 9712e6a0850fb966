"""A bridge that needs no unlap: python bridge.py REDIS_URL INSTRUMENT.toml PEAKS.csv"""

import csv
import hashlib
import json
import struct
import sys
import time
import tomllib
import uuid
from pathlib import Path
from urllib.parse import quote

import msgpack
import redis

bus = redis.Redis.from_url(sys.argv[1])
instrument = tomllib.loads(Path(sys.argv[2]).read_text(encoding="utf-8"))
name, description = instrument["name"], json.dumps(instrument)
digest, prefix = hashlib.sha256(description.encode()).hexdigest()[:16], f"unlap:{{{quote(name, safe='')}}}"
bus.sadd("unlap:instruments", name)
bus.hset(f"{prefix}:descriptions", digest, description)

cycle = {}  # in place of your instrument: each condition's flight times, from a peak table
lines = Path(sys.argv[3]).read_text(encoding="utf-8").splitlines()
for row in csv.DictReader(line for line in lines if not line.startswith("#")):
    cycle.setdefault((row["condition"], float(row["eject_us"])), []).append(float(row["tof_us"]))

head = {"version": 1, "kind": "acquisition", "instrument": name, "description": digest}
head |= {"run": uuid.uuid4().hex, "cycle": 0, "time": time.time(), "members": len(cycle)}
for (condition, eject_us), times in cycle.items():
    tof_us = {"dtype": "<f8", "data": struct.pack(f"<{len(times)}d", *times)}
    frame = head | {"condition": {"name": condition, "eject_us": eject_us}, "peaks": {"tof_us": tof_us}}
    bus.xadd(f"{prefix}:raw", {"frame": msgpack.packb(frame)})
