"""These Lua scripts are the steps that the server must take whole. MULTI would go on after a failed command.

All but PUBLISH may run on a full bus. Otherwise no worker could hand on a frame, and it would stay full.
"""

from collections.abc import Sequence
from typing import NamedTuple

from unlap.live.bus.keys import BELL, FIELD, Stream, key

REMEMBERED = 10_000  # members of a set that `remember` fills
MAX_DEAD_LETTERS, MAX_DEAD_BYTES = 1000, 64 * 2**20  # for each instrument; beyond either, the oldest go
WAITING_SHARE, ASSUMED_MEMORY_BYTES = 1 / 3, 2**30
"""ADD_IF_ROOM drops no frame until this share of the bus's memory is used. The backlogs may take half.

A bus with no `maxmemory` is taken to have as much as the embedded one.
"""

_WITH_TALLY = ("ADD_IF_ROOM", "DEAD_LETTER")
"""These writes take a second key. A script that named too few keys could fail half way, in a moving slot."""

Argument = bytes | str | int | float


class Write(NamedTuple):
    """A command on the instrument's key of that name. It is Redis's own, or one that `_WRITE` defines."""

    command: str
    name: str
    arguments: Sequence[Argument] = ()


def add(stream: Stream, frame: bytes) -> Write:
    return Write("XADD", stream, ("*", FIELD, frame))


def remember(name: str, member: str) -> Write:
    """Add to a sorted set that keeps its REMEMBERED newest members, by a count that no clock can upset."""
    return Write("REMEMBER", name, (member,))


def flatten(instrument: str, writes: Sequence[Write]) -> tuple[list[str], list[Argument]]:
    """Return the keys and the arguments by which a script finds these writes."""
    arguments = [part for write in writes for part in (write.command, len(write.arguments), *write.arguments)]
    names = [
        name
        for command, own, _ in writes
        for name in ([own, f"{own}-tally"] if command in _WITH_TALLY else [own])
    ]
    return [key(instrument, name) for name in names], arguments


_ANYWAY = "#!lua flags=allow-oom\n"

_RING = f"""
local function ring(stream) redis.pcall('PUBLISH', '{BELL}' .. string.match(stream, '[^:]*$'), stream) end
"""

# A dead letter's first field is its frame. `tally` counts the letters ever, and the bytes of those kept.
# ADD_IF_ROOM always keeps `least` frames, and its `tally` counts the results that it has dropped.
_WRITE = f"""{_RING}
local function dead_letter(dead, tally, ...)
    redis.call('XADD', dead, '*', ...)
    redis.call('HINCRBY', tally, 'ever', 1)
    if redis.call('XLEN', dead) == 1 then redis.call('HSET', tally, 'bytes', 0) end
    local size, count = redis.call('HINCRBY', tally, 'bytes', #(select(2, ...))), redis.call('XLEN', dead)
    while count > {MAX_DEAD_LETTERS} or (count > 1 and size > {MAX_DEAD_BYTES}) do
        local oldest = redis.call('XRANGE', dead, '-', '+', 'COUNT', 1)[1]
        redis.call('XDEL', dead, oldest[1])
        size, count = redis.call('HINCRBY', tally, 'bytes', 0 - #oldest[2][2]), count - 1
    end
end
local function has_room()
    local info = redis.pcall('INFO', 'memory')
    if type(info) ~= 'string' then return false end
    local used = tonumber(string.match(info, '\\nused_memory:(%d+)'))
    local limit = tonumber(string.match(info, '\\nmaxmemory:(%d+)')) or 0
    return used and used < {WAITING_SHARE} * (limit > 0 and limit or {ASSUMED_MEMORY_BYTES})
end
local function add_if_room(stream, tally, least, frame)
    redis.call('XADD', stream, '*', 'frame', frame)
    ring(stream)
    local count = redis.call('XLEN', stream)
    if count <= tonumber(least) or has_room() then return end
    local oldest = redis.call('XRANGE', stream, '-', '+', 'COUNT', math.min(count - least, 4))
    for _, entry in ipairs(oldest) do
        if string.find(entry[2][2], 'kind\\166result', 1, true) then  -- as msgpack writes it
            redis.call('HINCRBY', tally, 'dropped', 1)
        end
    end
    redis.call('XTRIM', stream, 'MAXLEN', count - #oldest)
end
local function write(k, at)
    local reply
    while k <= #KEYS do
        local command, last = ARGV[at], at + 1 + tonumber(ARGV[at + 1])
        if command == 'REMEMBER' then
            local newest = redis.call('ZRANGE', KEYS[k], -1, -1, 'WITHSCORES')[2]
            redis.call('ZADD', KEYS[k], tonumber(newest or 0) + 1, ARGV[last])
            redis.call('ZREMRANGEBYRANK', KEYS[k], 0, -{REMEMBERED + 1})
        elseif command == 'REQUIRE' then
            assert(redis.call('XRANGE', KEYS[k], ARGV[last], ARGV[last])[1], 'the stream lacks that entry')
        elseif command == 'ADD_IF_ROOM' then
            add_if_room(KEYS[k], KEYS[k + 1], ARGV[last - 1], ARGV[last])
            k = k + 1
        elseif command == 'DEAD_LETTER' then
            dead_letter(KEYS[k], KEYS[k + 1], unpack(ARGV, at + 2, last))
            k = k + 1
        else
            reply = redis.call(command, KEYS[k], unpack(ARGV, at + 2, last))
            if command == 'XADD' and ARGV[at + 3] == 'frame' then ring(KEYS[k]) end
        end
        k, at = k + 1, last + 1
    end
    return reply
end
"""

PUBLISH = f"#!lua\n{_WRITE}return write(1, 1)"
WRITE = f"{_ANYWAY}{_WRITE}return write(1, 1)"
"""Answers as its last write does."""

FINISH = f"""{_ANYWAY}{_WRITE}
local stream, group, owner, delete, last = KEYS[1], ARGV[1], ARGV[2], ARGV[3] == 'delete', 4 + ARGV[4]
if owner ~= '' and redis.call('GET', KEYS[2]) ~= owner then return -1 end
local held = last == 4
for i = 5, last do
    held = held or #redis.call('XPENDING', stream, group, ARGV[i], ARGV[i], 1) > 0
end
if not held then return 0 end
write(3, last + 1)
for i = 5, last do
    redis.call('XACK', stream, group, ARGV[i])
    if delete then redis.call('XDEL', stream, ARGV[i]) end
end
return 1
"""

CALL = f"{_ANYWAY}return redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))"

# A heartbeat bears the time of its arrival. Those far ahead are from before the clock stepped back.
BEAT = f"""{_ANYWAY}
local time, alive = redis.call('TIME'), tonumber(ARGV[2])
local now = time[1] + time[2] / 1e6
redis.call('ZADD', KEYS[1], string.format('%.6f', now), ARGV[1])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', string.format('%.6f', now - alive))
redis.call('ZREMRANGEBYSCORE', KEYS[1], string.format('%.6f', now + alive), '+inf')
return time
"""

CREATE_GROUP = f"{_ANYWAY}return redis.call('XGROUP', 'CREATE', KEYS[1], ARGV[1], '0', 'MKSTREAM')"

# DELCONSUMER would discard what the consumer holds.
FORGET_CONSUMER = f"""{_ANYWAY}
if #redis.call('XPENDING', KEYS[1], ARGV[1], '-', '+', 1, ARGV[2]) == 0 then
    redis.call('XGROUP', 'DELCONSUMER', KEYS[1], ARGV[1], ARGV[2])
end
"""

# The id alone, since the frame may be large and the link slow.
END_ID = f"""{_ANYWAY}
local entry = redis.call(ARGV[1], KEYS[1], ARGV[2], ARGV[3], 'COUNT', 1)[1]
return entry and entry[1] or false
"""

LIST_DEAD = f"""{_ANYWAY}
local letters = redis.call('XRANGE', KEYS[1], '-', '+')
for _, letter in ipairs(letters) do letter[2][2] = #letter[2][2] end
return letters
"""

# KEYS: the dead letters, their tally, and the stream to go back to if there is one.
REQUEUE = f"""{_ANYWAY}{_RING}
local letter = redis.call('XRANGE', KEYS[1], ARGV[1], ARGV[1])[1]
if not letter then return 0 end
if KEYS[3] then
    redis.call('XADD', KEYS[3], '*', 'frame', letter[2][2])
    ring(KEYS[3])
end
redis.call('HINCRBY', KEYS[2], 'bytes', 0 - #letter[2][2])
return redis.call('XDEL', KEYS[1], ARGV[1])
"""
