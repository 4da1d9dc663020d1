-- A Wireshark dissector for AFSP, version 1, as docs/reference/afsp.md specifies it.
-- Put it in your personal Lua plugins folder, or run: tshark -X lua_script:afsp.lua

local afsp = Proto("afsp", "Active Filter Signalling Protocol")
local PORT = 3455

local KINDS = { "Hello", "Sync", "Bye" }
local SETS = { "Exclusion", "Request", "Advertisement", "Response", "Standing", "Unwanted", [8] = "Demand" }
local REASONS = { [0] = "other", "space", "channel", "region", "boxes", "exclusion" }

local malformed = ProtoExpert.new("afsp.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)
afsp.experts = { malformed }

local fields = {}
local function field(kind, name, ...)
    fields[name] = fields[name] or ProtoField[kind]("afsp." .. name, name:match("[^.]+$"), ...)
    return fields[name]
end

-- A reader is {range, at}. A part is a function that moves it past one value, and shows that.

local function left(reader)
    return reader.range:len() - reader.at
end

local function take(reader, length)
    if length > left(reader) then error("it ends too soon", 0) end
    reader.at = reader.at + length
    return reader.range:range(reader.at - length, length)
end

local function fixed(kind, length, ...)
    local style = { ... }
    return function(name, names)
        local own = names and field(kind, name, base.DEC, names) or field(kind, name, (table.unpack or unpack)(style))
        return function(reader, tree)
            local range = take(reader, length)
            tree:add(own, range)
            return range
        end
    end
end

local u8, u16, u32, u64 = fixed("uint8", 1), fixed("uint16", 2), fixed("uint32", 4), fixed("uint64", 8)
local id, bool, mac = fixed("uint64", 8, base.HEX), fixed("bool", 1), fixed("ether", 6)

local function text(name)
    local own = field("string", name)
    return function(reader, tree)
        local length = take(reader, 2):uint()
        if length > 0 then
            local range = take(reader, length)
            tree:add(own, range, range:string(ENC_UTF_8))
        end
    end
end

local function address(name)
    local own = field("string", name)
    return function(reader, tree)
        local start, family, port = reader.at, take(reader, 2):uint(), take(reader, 2):uint()
        if family ~= 1 and family ~= 2 then error("an unknown address family", 0) end
        local ip = family == 1 and tostring(take(reader, 4):ipv4()) or "[" .. tostring(take(reader, 16):ipv6()) .. "]"
        tree:add(own, reader.range:range(start, reader.at - start), ip .. ":" .. port)
        return family
    end
end

local function all(...)
    local parts = { ... }
    return function(reader, tree)
        for _, part in ipairs(parts) do part(reader, tree) end
    end
end

local function list(part)
    return function(reader, tree)
        for _ = 1, take(reader, 2):uint() do part(reader, tree) end
    end
end

-- For a list that ends a fact, and is left out when it is empty.
local function optional(part)
    return function(reader, tree)
        if left(reader) >= 2 then part(reader, tree) end
    end
end

-- Bounds are keys. What values they stand for depends on the content space, which no message has.
local box_field = field("string", "box")
local function box(reader, tree)
    local start, mask, tests = reader.at, take(reader, 4):uint(), {}
    for dimension = 0, 31 do
        if math.floor(mask / 2 ^ dimension) % 2 == 1 then
            local low, high = take(reader, 8):uint64(), take(reader, 8):uint64()
            tests[#tests + 1] = string.format("#%d in %s..%s", dimension, tostring(low), tostring(high))
        end
    end
    local words = #tests > 0 and table.concat(tests, " and ") or "all"
    tree:add(box_field, reader.range:range(start, reader.at - start), words)
end

local function boxes(reader, tree)
    while left(reader) > 0 do box(reader, tree) end
end

local nothing, channel, node, mark = all(), address("channel"), id("node"), u64("mark")
local service_id = all(id("service.host"), u32("service.number"))
local service = all(text("service.qualifier"), text("service.contact"), text("service.status"))
local adjacency = all(u8("record.port"), u16("record.cost"), list(all(id("record.neighbour"), u8("record.its_port"))))
local figures = all(text("survey.interface"), u32("survey.milliseconds"), u64("survey.sent"), u64("survey.received"), u64("survey.offered"), u64("survey.saved"), u64("survey.lost"), u32("survey.round_trip"), bool("survey.link"), u32("survey.path_loss"))

-- Each has a name, a subject and a value.
local FACTS = {
    { "About", nothing, all(text("about.name"), text("about.qualifier"), bool("about.end_host")) },
    { "Carries", channel, all(id("carries.fingerprint"), u16("carries.forwarders"), bool("carries.forwarding"), text("carries.space"), text("carries.name"), optional(list(all(u8("edition.dimensions"), id("edition.fingerprint"))))) },
    { "Generation", channel, mark },
    { "InForce", channel, mark },
    { "Refused", channel, all(mark, u8("refused.reason", REASONS), text("refused.text")) },
    { "Response", channel, all(mark, bool("response.listed")) },
    { "LinkState", node, all(u64("record.sequence"), u8("record.priority"), text("record.name"), list(channel), list(adjacency)) },
    { "Agreed", channel, id("agreed.view") },
    { "Service", service_id, service },
    { "Query", u32("query.number"), text("query.qualifier") },
    { "Directory", node, all(u64("directory.sequence"), list(all(service_id, service))) },
    { "Marking", channel, all(u64("marking.version"), bool("marking.on"), text("marking.by")) },
    { "Audience", channel, all(bool("audience.hosts"), bool("audience.router"), list(id("audience.subscriber"))) },
    { "Stated", nothing, bool("stated.final") },
    { "Cover", channel, box },
    { "LocalAddress", channel, address("local_address") },
    { "Remembers", channel, u64("remembers.epoch") },
    { "Outdated", all(channel, u64("outdated.number")), list(id("outdated.entity")) },
    { "Inherits", channel, id("inherits.basis") },
    { "Watch", channel, u64("watch.number") },
    { "Totals", channel, all(u64("totals.series"), u64("totals.lost"), u64("totals.requests"), u64("totals.repairs"), u64("totals.missed"), u64("totals.cut_off"), u64("totals.senders_lost"), u64("totals.throttled"), u64("totals.degraded")) },
    { "Survey", node, all(u64("survey.sequence"), list(channel), list(all(channel, u8("survey.port"), figures))) },
}

local function fact(has_value)
    return function(reader, tree, kind)
        local known = FACTS[kind]
        if known then
            take(reader, 2)
            known[2](reader, tree)
            if has_value then known[3](reader, tree) end
        end
        return known and known[1] or "fact " .. kind
    end
end

local function set(reader, tree, kind)
    all(channel, boxes)(reader, tree)
    return SETS[kind] or "set " .. kind
end

local OPERATIONS = {
    [16] = { "CLEAR", set }, [17] = { "ADD", set }, [18] = { "REMOVE", set },
    [19] = { "STATE", fact(true) }, [20] = { "RETRACT", fact(false) },
}

-- Shows the objects up to the reader's end, and gives their titles.
local object_field = field("string", "object")
local function objects(reader, tree, classes)
    local titles = {}
    while left(reader) > 0 do
        local start, length = reader.at, take(reader, 2):uint()
        local class, kind = take(reader, 1):uint(), take(reader, 1):uint()
        if length < 4 or length % 4 ~= 0 or length - 4 > left(reader) then error("an object has a wrong length", 0) end
        local whole, known = reader.range:range(start, length), classes[class]
        local title = known and known[1] or "class " .. class
        local branch = tree:add(object_field, whole, title)
        local detail = known and known[2]({ range = whole, at = 4 }, branch, kind)
        titles[#titles + 1] = detail and title .. " " .. detail or title
        branch:set_text(titles[#titles])
        reader.at = start + length
    end
    return titles
end

-- The chunks seen so far, by stream and sequence.
local streams
function afsp.init()
    streams = {}
end

-- The transaction that a chunk ends, if all of it has been seen.
local function reassemble(stream, sequence)
    local first = sequence
    while stream[first - 1] and not stream[first - 1].is_last do first = first - 1 end
    if first > 0 and not stream[first - 1] then return nil end
    local bytes = ByteArray.new()
    for number = first, sequence do bytes:append(ByteArray.new(stream[number].hex)) end
    return bytes
end

-- What is known of the message in hand.
local message

local hop_start, hop_address, has_v4 = all(id("hop.node"), u8("hop.role", { "host", "router" }), u8("hop.port"), mac("hop.mac")), address("hop.address"), bool("hop.has_ipv4")
local session = all(u64("session.from"), u64("session.to"), u64("session.counter"), id("session.receiver"), u8("session.port"))
local sequence, last, tag = u64("data.sequence"), bool("data.last"), fixed("bytes", 16)("integrity.tag")

local OBJECTS = {
    { "HOP", function(reader, tree)
        message.node = tostring(reader.range:range(4, 8):bytes())
        hop_start(reader, tree)
        if hop_address(reader, tree) == 2 then has_v4(reader, tree) end
    end },
    { "SESSION", function(reader, tree)
        session(reader, tree)
        message.session = tostring(reader.range:range(4, 16):bytes())
    end },
    { "ACK", all(u64("ack.next"), id("ack.later")) },
    { "DATA", function(reader, tree)
        local number, is_last = sequence(reader, tree):uint64():tonumber(), last(reader, tree):uint() ~= 0
        local length = take(reader, 2):uint()
        local hex = length > 0 and take(reader, length):bytes():tohex() or ""
        message.chunk = { sequence = number, is_last = is_last, hex = hex }
    end },
    { "DIGEST", all(u64("digest.chunks"), id("digest.sum")) },
    { "INTEGRITY", all(u32("integrity.key"), tag) },
}

local version, kind, length = u8("version"), u8("kind", KINDS), u16("length")

local function dissect(reader, tree, info)
    if version(reader, tree):uint() ~= 1 then error("an unknown version", 0) end
    info:set(KINDS[kind(reader, tree):uint()] or "Unknown")
    if length(reader, tree):uint() ~= reader.range:len() then error("a wrong length", 0) end
    message = {}
    objects(reader, tree, OBJECTS)

    local chunk = message.chunk
    if not (chunk and message.node and message.session) then return end
    local name = message.node .. message.session
    streams[name] = streams[name] or {}
    streams[name][chunk.sequence] = chunk
    local bytes = chunk.is_last and reassemble(streams[name], chunk.sequence)
    if bytes and bytes:len() > 0 then
        local range = bytes:tvb("Transaction"):range()
        local titles = objects({ range = range, at = 0 }, tree:add(range, "Transaction"), OPERATIONS)
        info:append(": " .. table.concat(titles, ", "))
    else
        info:append(": chunk " .. chunk.sequence)
    end
end

function afsp.dissector(buffer, packet, root)
    packet.cols.protocol = "AFSP"
    local tree = root:add(afsp, buffer())
    local is_sound, fault = pcall(dissect, { range = buffer(), at = 0 }, tree, packet.cols.info)
    if not is_sound then tree:add_proto_expert_info(malformed, "Malformed: " .. tostring(fault)) end
end

afsp.fields = fields
DissectorTable.get("udp.port"):add(PORT, afsp)
