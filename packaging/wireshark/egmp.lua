-- Wireshark dissectors for EGMP, VLMP and ESL. They call malformed what egmp itself would refuse.
--
-- luacheck: std min, max line length 120
-- luacheck: read globals Dissector DissectorTable Field Pref Proto ProtoExpert ProtoField base expert

local egmp = Proto("egmp", "Ethernet Group Membership Protocol")
local vlmp = Proto("vlmp", "Virtual LAN Management Protocol")
-- Wireshark gives the name "esl" to EtherCAT Switch Link.
local esl = Proto("igmp_esl", "Explicit Source Lists")

egmp.prefs.ether_type = Pref.string("EtherType", "0x88b5", "The EtherType of EGMP and VLMP")
vlmp.prefs.address = Pref.string("Address", "03:56:4c:4d:50:00", "The destination that tells VLMP from EGMP")

---------------------------------------------------------------------------------------------------
-- Reading a message from front to back

local Reader = {}
Reader.__index = Reader

-- Ends the message, and marks it as malformed.
local function fail(reason)
    error({ reason = reason })
end

local function check(holds, reason)
    if not holds then
        fail(reason)
    end
end

function Reader:left()
    return self.tvb:len() - self.at
end

function Reader:take(count)
    if count > self:left() then
        error({ reason = "the message is cut short", is_uncaptured = self.at + count <= self.tvb:reported_len() })
    end
    self.at = self.at + count
    return self.tvb(self.at - count, count)
end

function Reader:skip(count)
    if count > 0 then
        self:take(count)
    end
end

-- The word that starts this many bytes ahead, if there is one.
function Reader:peek(ahead)
    return self:left() >= ahead + 4 and self.tvb(self.at + ahead, 4):uint() or nil
end

function Reader:is_padding()
    return self:left() == 0 or not self.tvb:raw(self.at):find("[^\0]")
end

-- Shows the next bytes as a field, and returns them.
function Reader:show(field, count)
    local range = self:take(count)
    self.tree:add(self.fields[field], range)
    return range
end

function Reader:word(field)
    return self:show(field, 4):uint()
end

-- Puts what `read` shows under one heading.
function Reader:nest(label, read)
    local outer, start = self.tree, self.at
    self.tree = outer:add(self.tvb(start, math.min(self:left(), 1)), label)
    read()
    self.tree:set_len(self.at - start)
    self.tree = outer
end

-- Adds to the Info column, which has no room for a long list.
function Reader:say(text)
    if #self.words < 24 then
        self.words[#self.words + 1] = text
    end
end

-- Registers a protocol's fields, and returns the function that dissects its messages.
local function declare(proto, name, fields)
    local list = {}
    for _, field in pairs(fields) do
        list[#list + 1] = field
    end
    proto.fields = list
    local fault = ProtoExpert.new(name .. ".malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)
    proto.experts = { fault }

    return function(read, tvb, pinfo, root)
        local top = root:add(proto, tvb())
        local reader = { tvb = tvb, pinfo = pinfo, tree = top, fields = fields, at = 0, words = {} }
        setmetatable(reader, Reader)
        local is_sound, problem = pcall(read, reader)
        if not is_sound and type(problem) ~= "table" then
            error(problem, 0)
        elseif not is_sound and problem.is_uncaptured then
            reader.words[#reader.words + 1] = "[not all captured]"
        elseif not is_sound then
            top:add_proto_expert_info(fault, "Malformed: " .. problem.reason)
            reader.words[#reader.words + 1] = "[malformed: " .. problem.reason .. "]"
        end
        pinfo.cols.protocol = name:match("%l+$"):upper()
        pinfo.cols.info = table.concat(reader.words, " ")
        return tvb:len()
    end
end

---------------------------------------------------------------------------------------------------
-- The calls and replies that EGMP and VLMP share

local PROGRAMS = { [0x13333333] = "Server", [0x13333334] = "Client", [0x1f333334] = "Server", [0x1f333333] = "Client" }
local ACCEPTED = {
    [0] = "SUCCESS", "PROG_UNAVAIL", "PROG_MISMATCH", "PROC_UNAVAIL", "GARBAGE_ARGS", "SYSTEM_ERR",
}
local DENIED = { [0] = "RPC_MISMATCH", "AUTH_ERROR" }
local REASONS = { "AUTH_BADCRED", "AUTH_REJECTEDCRED", "AUTH_BADVERF", "AUTH_REJECTEDVERF", "AUTH_TOOWEAK" }

local function rpc_fields(name, procedures)
    local function word(key, label, values, radix)
        return ProtoField.uint32(name .. "." .. key, label, radix or base.DEC, values)
    end
    return {
        xid = word("xid", "Transaction id"),
        type = word("type", "Type", { [0] = "Call", "Reply" }),
        rpc_version = word("rpc_version", "RPC version"),
        program = word("program", "Program", PROGRAMS, base.HEX),
        version = word("version", "Version"),
        procedure = word("procedure", "Procedure", procedures),
        flavor = word("flavor", "Authentication flavour"),
        auth_length = word("auth_length", "Authentication length"),
        reply = word("reply", "Reply", { [0] = "Accepted", "Denied" }),
        status = word("status", "Status", ACCEPTED),
        denial = word("denial", "Denial", DENIED),
        reason = word("reason", "Reason", REASONS),
        low = word("low", "Lowest version"),
        high = word("high", "Highest version"),
        delay = word("delay", "Delay in microseconds"),
        count = word("count", "Byte count"),
        address = ProtoField.ether(name .. ".address", "Address"),
    }
end

-- Reads a word that must be one of `names`, and says which.
local function choice(reader, field, names)
    local value = reader:word(field)
    reader:say(names[value] or fail("unknown " .. field))
    return value
end

local function mac(reader, field)
    local range = reader:show(field, 6)
    reader:say(range:bytes():tohex(true, ":"))
end

-- Returns whether results may follow.
local function read_reply(reader)
    reader:say("Reply")
    local reply = reader:word("reply")
    local outcome
    if reply == 0 then
        reader:word("flavor")
        reader:skip(math.ceil(reader:word("auth_length") / 4) * 4)
        outcome = ACCEPTED[choice(reader, "status", ACCEPTED)]
    else
        check(reply == 1, "neither accepted nor denied")
        outcome = DENIED[choice(reader, "denial", DENIED)]
    end
    if outcome == "AUTH_ERROR" then
        reader:say(REASONS[reader:word("reason")])
    elseif outcome:find("MISMATCH") then
        reader:word("low")
        reader:word("high")
    end
    return outcome == "SUCCESS"
end

-- Returns a call's procedure, or else nil and whether the reply may have results.
local function read_header(reader, procedures)
    reader:word("xid")
    local kind = reader:word("type")
    if kind == 1 then
        return nil, read_reply(reader)
    end
    check(kind == 0, "neither a call nor a reply")
    check(reader:word("rpc_version") == 2, "the RPC version is not 2")
    choice(reader, "program", PROGRAMS)
    check(reader:word("version") == 1, "the version is not 1")
    local procedure = choice(reader, "procedure", procedures)
    check(reader:word("flavor") == 0 and reader:word("auth_length") == 0, "it has a credential")
    return procedure
end

---------------------------------------------------------------------------------------------------
-- EGMP

local EGMP_PROCEDURES = { [0] = "Ping", "Join", "Leave" }
local TAGS = { "Groups", "Include", "Exclude", "All-multicast", "All-unicast" }

local egmp_fields = rpc_fields("egmp", EGMP_PROCEDURES)
egmp_fields.tag = ProtoField.uint32("egmp.tag", "Tag", base.DEC, TAGS)
egmp_fields.group = ProtoField.ether("egmp.group", "Group")
egmp_fields.source = ProtoField.ether("egmp.source", "Source")
egmp_fields.except = ProtoField.ether("egmp.except", "Except")
egmp_fields.priority = ProtoField.uint16("egmp.priority", "Priority")
local dissect_egmp = declare(egmp, "egmp", egmp_fields)

local function read_descriptor(reader)
    local tag = choice(reader, "tag", TAGS)
    reader:word("delay")
    local count = reader:word("count")
    for index = 1, math.floor(count / 8) do
        mac(reader, tag >= 4 and "except" or (tag == 1 or index == 1) and "group" or "source")
        reader.tree:add(egmp_fields.address, reader.tvb(reader.at - 6, 6)):set_hidden()
        reader:show("priority", 2)
    end
    -- The count is rounded down to whole entries, and what is left over is padded to a word.
    reader:skip(math.min(math.ceil(count % 8 / 4) * 4, reader:left()))
end

local function read_egmp(reader)
    if (read_header(reader, EGMP_PROCEDURES) or 0) == 0 then
        return
    end
    if not reader:peek(0) then
        reader:take(4)
    end
    -- Standard ONC RPC puts an empty verifier here.
    if reader:peek(0) == 0 and reader:peek(4) == 0 and (reader:peek(8) or 0) ~= 0 then
        reader:skip(8)
    end
    while reader:peek(0) ~= 0 and not reader:is_padding() do
        reader:nest("Descriptor", function() read_descriptor(reader) end)
    end
end

---------------------------------------------------------------------------------------------------
-- VLMP

local VLMP_PROCEDURES = { [0] = "Ping", "Join", "Leave", [5] = "Vlans", [6] = "VlanMembership", [7] = "OnUpdate" }

local vlmp_fields = rpc_fields("vlmp", VLMP_PROCEDURES)
vlmp_fields.vlan = ProtoField.string("vlmp.vlan", "VLAN")
vlmp_fields.vid = ProtoField.uint32("vlmp.vid", "Embedded 802.1Q id")
local dissect_vlmp = declare(vlmp, "vlmp", vlmp_fields)

local function read_address(reader)
    mac(reader, "address")
    if reader.tvb(reader.at - 6, 4):uint() == 0x03000000 then
        reader.tree:add(vlmp_fields.vid, reader.tvb(reader.at - 4, 4))
    end
    reader:skip(2)
end

-- Returns false at the zero count that ends a list.
local function read_name(reader)
    local length = reader:take(4):uint()
    if length > 0 then
        local name = reader:show("vlan", length):raw()
        check(length <= 128 and not name:find("[^!-~]"), "a name is not 1 to 128 printable characters")
        reader:say(name)
        reader:skip(-length % 4)
    end
    return length > 0
end

local function read_names(reader)
    repeat until not read_name(reader)
end

local function read_vlmp(reader)
    local procedure, has_results = read_header(reader, VLMP_PROCEDURES)
    if procedure == 1 or procedure == 2 then
        reader:word("delay")
        read_names(reader)
    elseif procedure == 5 then
        read_address(reader)
    elseif procedure == 6 then
        check(read_name(reader), "it names no VLAN")
        local count = reader:word("count")
        check(count % 8 == 0, "the count is not of whole addresses")
        for _ = 1, count / 8 do
            read_address(reader)
        end
    elseif procedure == 7 or has_results and not reader:is_padding() then
        read_address(reader)
        read_names(reader)
    end
end

---------------------------------------------------------------------------------------------------
-- The EtherType that both use

local destination = Field.new("eth.dst")

local function is_vlmp(tvb)
    local destinations = { destination() }
    if #destinations > 0 then
        return destinations[#destinations].range:bytes():tohex(true) == vlmp.prefs.address:lower():gsub("%X", "")
    end
    -- A cooked capture has no destination, so what EGMP would never say must tell.
    local reader = setmetatable({ tvb = tvb, at = 0 }, Reader)
    if reader:peek(4) == 1 then
        reader.at = math.min(24, tvb:len())
        return reader:peek(0) ~= nil and tvb(8, 16):raw() == ("\0"):rep(16) and not reader:is_padding()
    end
    local first, second = reader:peek(32) or 0, reader:peek(36) or 0
    return (reader:peek(20) or 0) >= 5 or first > 5 or first == 0 and second ~= 0
end

function vlmp.dissector(tvb, pinfo, root)
    return dissect_vlmp(read_vlmp, tvb, pinfo, root)
end

function egmp.dissector(tvb, pinfo, root)
    if is_vlmp(tvb) then
        return dissect_vlmp(read_vlmp, tvb, pinfo, root)
    end
    return dissect_egmp(read_egmp, tvb, pinfo, root)
end

local ether_types, ether_type = DissectorTable.get("ethertype"), 0x88b5
ether_types:add(ether_type, egmp)

function egmp.prefs_changed()
    local wanted = tonumber(egmp.prefs.ether_type)
    if wanted and wanted ~= ether_type then
        ether_types:remove(ether_type, egmp)
        ether_type = wanted
        ether_types:add(ether_type, egmp)
    end
end

---------------------------------------------------------------------------------------------------
-- ESL

local CODES = { [0] = "Query", "Register", "Join/Prune", "RP-Reachable" }

local esl_fields = {
    type = ProtoField.uint8("igmp_esl.type", "Type", base.HEX),
    code = ProtoField.uint8("igmp_esl.code", "Code", base.DEC, CODES),
    checksum = ProtoField.uint16("igmp_esl.checksum", "Checksum", base.HEX),
    group_length = ProtoField.uint8("igmp_esl.group_length", "Length of a group address"),
    address_length = ProtoField.uint8("igmp_esl.address_length", "Length of a source address"),
    groups = ProtoField.uint8("igmp_esl.groups", "Number of groups"),
    group = ProtoField.ipv4("igmp_esl.group", "Group"),
    joins = ProtoField.uint16("igmp_esl.joins", "Number of joins"),
    prunes = ProtoField.uint16("igmp_esl.prunes", "Number of prunes"),
    sources = ProtoField.uint32("igmp_esl.sources", "Number of sources"),
    wildcard = ProtoField.bool("igmp_esl.wildcard", "Wildcard", 8, nil, 0x80),
    mask_length = ProtoField.uint8("igmp_esl.mask_length", "Mask length", base.DEC, nil, 0x7f),
    join = ProtoField.ipv4("igmp_esl.join", "Join"),
    prune = ProtoField.ipv4("igmp_esl.prune", "Prune"),
    source = ProtoField.ipv4("igmp_esl.source", "Source"),
    rp = ProtoField.ipv4("igmp_esl.rp", "Rendezvous point"),
}
local dissect_esl = declare(esl, "igmp_esl", esl_fields)

local function dotted(range)
    return table.concat({ range:raw():byte(1, 4) }, ".")
end

local function is_unicast(octet)
    return octet ~= 0 and octet ~= 127 and octet < 224
end

local function has_good_checksum(tvb)
    local bytes, sum = tvb:raw() .. "\0", 0
    for at = 1, #bytes - 1, 2 do
        sum = sum + bytes:byte(at) * 256 + bytes:byte(at + 1)
    end
    return sum % 0xffff == 0
end

local function read_group(reader)
    local group = reader:show("group", 4)
    reader:say(dotted(group))
    local link = math.floor(group:uint() / 256)
    check(link > 0xe00000 and link < 0xf00000, "the group is not routable")
end

-- Only a Join/Prune's sources can be wildcards.
local function read_source(reader, field)
    reader:nest((field:gsub("^.", string.upper)), function()
        local first = reader:show("wildcard", 1)
        reader.tree:add(esl_fields.mask_length, first)
        local address, length = reader:show(field, 4), first:uint() % 128
        local is_wildcard = field ~= "source" and (first:uint() >= 128 or address:uint() == 0)
        local text = is_wildcard and "*@" .. dotted(address) or dotted(address) .. "/" .. length
        reader.tree:append_text(": " .. text)
        reader:say(field .. " " .. text)
        check(length <= 32, "a mask is longer than 32 bits")
        local octet = address:raw():byte(1)
        local masked = octet - octet % 2 ^ math.max(8 - length, 0)
        local is_rp = is_wildcard and (address:uint() == 0 or is_unicast(octet))
        check(is_rp or is_unicast(masked), "a source is not unicast")
    end)
end

local function read_group_count(reader)
    reader:skip(5)
    local lengths = { reader:show("group_length", 1):uint(), reader:show("address_length", 1):uint() }
    check(lengths[1] == 4 and lengths[2] == 4, "an address length is not 4")
    return reader:show("groups", 1):uint()
end

local function read_register(reader)
    check(read_group_count(reader) == 1, "a Register is for one group")
    read_group(reader)
    check(reader:show("joins", 2):uint() == 1 and reader:show("prunes", 2):uint() == 0, "a Register names one source")
    read_source(reader, "source")
    if reader:left() > 0 then
        -- The IP dissector reports its own faults.
        local ip = Dissector.get("ip")
        pcall(ip.call, ip, reader.tvb(reader.at):tvb(), reader.pinfo, reader.tree)
    end
end

local function read_group_set(reader)
    read_group(reader)
    local joins, prunes = reader:show("joins", 2):uint(), reader:show("prunes", 2):uint()
    for index = 1, joins + prunes do
        read_source(reader, index <= joins and "join" or "prune")
    end
end

local function read_reachable(reader)
    read_group(reader)
    local rp = reader:show("rp", 4)
    reader:say("rp " .. dotted(rp))
    check(is_unicast(rp:raw():byte(1)), "the rendezvous point is not unicast")
    for _ = 1, reader:word("sources") do
        read_source(reader, "source")
    end
end

local function read_esl(reader)
    reader:show("type", 1)
    local code = reader:show("code", 1):uint()
    reader:show("checksum", 2)
    reader:say(CODES[code] or fail("unknown code"))
    if code == 0 then
        reader:skip(4)
    elseif code == 1 then
        read_register(reader)
    elseif code == 2 then
        for _ = 1, read_group_count(reader) do
            reader:nest("Group set", function() read_group_set(reader) end)
        end
    else
        read_reachable(reader)
    end
    local is_whole = reader.tvb:len() == reader.tvb:reported_len()
    check(not is_whole or has_good_checksum(reader.tvb), "the checksum is wrong")
end

local igmp_types = DissectorTable.get("igmp.type")
local pim_version_1 = igmp_types:get_dissector(0x14)

function esl.dissector(tvb, pinfo, root)
    -- PIM version 1 has the same type, and puts its version where ESL has a group or zeros.
    if tvb:len() > 4 and tvb(4, 1):bitfield(0, 4) == 1 then
        return pim_version_1:call(tvb, pinfo, root)
    end
    return dissect_esl(read_esl, tvb, pinfo, root)
end

igmp_types:add(0x14, esl)
