-- Wireshark dissector for ST-II (RFC 1190): native, in IP protocol 5, and in
-- st2's UDP and overlay carriers. Copy it to ~/.local/lib/wireshark/plugins/.
--
-- It does arithmetic in place of bit operations, which differ between Lua 5.2 and 5.4.

local st = Proto("st2", "Internet Stream Protocol, Version 2")
local carrier = Proto("st2udp", "ST-II UDP Carrier")
local native = Proto("st2native", "ST-II under the IPv4 EtherType")

local HEADER_LEN, TIMESTAMP_LEN, FIXED_LEN, OVERLAY_LEN = 8, 8, 24, 8
local VERSION_BYTE, PROTOCOL, ETHERTYPE_IP, OVERLAY_ST = 0x52, 5, 0x0800, 0x0101

local reasons = {
	[0] = "NoError", [1] = "ErrorUnknown", [2] = "AcceptTimeout", [3] = "AccessDenied", [4] = "AckUnexpected",
	[5] = "ApplAbort", [6] = "ApplDisconnect", [7] = "AuthentFailed", [8] = "CantGetResrc", [9] = "CantRelResrc",
	[10] = "CksumBadCtl", [11] = "CksumBadST", [12] = "DropExcdDly", [13] = "DropExcdMTU", [14] = "DropFailAgt",
	[15] = "DropFailHst", [16] = "DropFailIfc", [17] = "DropFailNet", [18] = "DropLimits", [19] = "DropNoResrc",
	[20] = "DropNoRoute", [21] = "DropPriLow", [22] = "DuplicateIgn", [23] = "DuplicateTarget",
	[24] = "FailureRecovery", [25] = "FlowVerBad", [26] = "GroupUnknown", [28] = "HIDNegFails",
	[29] = "HIDUnknown", [30] = "InconsistHID", [31] = "InconsistGroup", [32] = "IntfcFailure",
	[33] = "InvalidHID", [34] = "InvalidSender", [35] = "InvalidTotByt", [36] = "LnkRefUnknown",
	[37] = "NameUnknown", [38] = "NetworkFailure", [39] = "NoRouteToAgent", [40] = "NoRouteToDest",
	[41] = "NoRouteToHost", [42] = "NoRouteToNet", [43] = "OpCodeUnknown", [44] = "PCodeUnknown",
	[45] = "ParmValueBad", [46] = "PcolIdUnknown", [47] = "ProtocolError", [48] = "PTPError", [49] = "RefUnknown",
	[50] = "RestartLocal", [51] = "RemoteRestart", [52] = "RetransTimeout", [53] = "RouteBack",
	[54] = "RouteInconsist", [55] = "RouteLoop", [56] = "SAPUnknown", [57] = "STAgentFailure",
	[58] = "StreamExists", [59] = "StreamPreempted", [60] = "STVerBad", [61] = "TooManyHIDs",
	[62] = "TruncatedCtl", [63] = "TruncatedPDU", [64] = "UserDataSize",
}

-- Figures 39 to 55: the fields that follow the checksum, and the option bits.
local messages = {
	{ "ACCEPT", long = "detector_ip", options = { "tsr" } },
	{ "ACK", short = "reason_code" },
	{ "CHANGE", long = "detector_ip", options = { "global" } },
	{ "CHANGE-REQUEST", long = "detector_ip", options = { "global" } },
	{ "CONNECT", short = "hid", long = "detector_ip", options = { "hid", "ptp", "no_recovery", "tsp" } },
	{ "DISCONNECT", short = "reason_code", long = "detector_ip", options = { "global" } },
	{ "ERROR-IN-REQUEST", short = "reason_code", long = "detector_ip" },
	{ "ERROR-IN-RESPONSE", short = "reason_code", long = "detector_ip" },
	{ "HELLO", long = "hello_timer", options = { "restarted" } },
	{ "HID-APPROVE", short = "hid" },
	{ "HID-CHANGE", short = "hid", options = { "add", "delete" } },
	{ "HID-CHANGE-REQUEST", short = "hid", options = { "add", "delete" } },
	{ "HID-REJECT", short = "hid" },
	{ "NOTIFY", short = "reason_code", long = "detector_ip" },
	{ "REFUSE", short = "reason_code", long = "detector_ip" },
	{ "STATUS", short = "hid", options = { "hid", "query" } },
	{ "STATUS-RESPONSE", short = "hid", options = { "hid", "query" } },
}

local parameter_names = {
	"ErroredPDU", "FlowSpec", "FreeHIDs", "Group", "HID", "MulticastAddress", "Name", "NextHopIPAddress",
	"Origin", "OriginTimestamp", "RecordRoute", "RFlowSpec", "RGroup", "RHID", "RName", "SrcRouteIPLoose",
	"SrcRouteIPStrict", "SrcRouteSTLoose", "SrcRouteSTStrict", "TargetList", "UserData",
}

-- Figure 24, from the fifth byte on.
local flowspec_layout = {
	{ "duty_factor", 1, "DutyFactor (256ths)" },
	{ "error_rate", 1, "ErrorRate (negative power of 10)" },
	{ "precedence", 1, "Precedence" },
	{ "reliability", 1, "Reliability (256ths)" },
	{ "tradeoffs", 2, "Tradeoffs" },
	{ "recovery_timeout", 2, "RecoveryTimeout (ms)" },
	{ "limit_on_cost", 2, "LimitOnCost" },
	{ "limit_on_delay", 2, "LimitOnDelay (ms)" },
	{ "limit_on_pdu_bytes", 2, "LimitOnPDUBytes" },
	{ "limit_on_pdu_rate", 2, "LimitOnPDURate (0.1 packet/s)" },
	{ "min_bytes_x_rate", 4, "MinBytesXRate" },
	{ "accd_mean_delay", 4, "AccdMeanDelay (ms)" },
	{ "accd_delay_variance", 4, "AccdDelayVariance" },
	{ "des_pdu_bytes", 2, "DesPDUBytes" },
	{ "des_pdu_rate", 2, "DesPDURate (0.1 packet/s)" },
}

-- The UDP carrier's datagrams by first byte: the size, and the fields in the clear.
local sealed = { { "counter", 7 }, { "index", 4 } }
local datagrams = {
	[0xe0] = { "Sealed data", size = 36, grows = true, clear = sealed },
	[0xe1] = { "Sealed control", size = 36, grows = true, clear = sealed },
	[0xe2] = { "Sealed note", size = 52, clear = sealed },
	[0xe3] = { "Greeting", size = 25, clear = { { "from", 4 }, { "to", 4 }, { "challenge", 8 }, { "echo", 8 } } },
	[0xe4] = { "Initiation", size = 85, clear = { { "index", 4 }, { "from", 4 }, { "to", 4 }, { "key_id", 8 }, { "ephemeral", 32 } } },
	[0xe5] = { "Response", size = 65, clear = { { "index", 4 }, { "ephemeral", 32 } } },
	[0xe6] = { "Reset", size = 5, clear = { { "index", 4 } } },
}

local function names_of(entries)
	local names = {}
	for code, entry in pairs(entries) do names[code] = entry[1] end
	return names
end

-- Fields

local f, u = {}, {}

local function definer(fields, prefix)
	return function(kind, name, label, ...) fields[name] = ProtoField[kind](prefix .. name, label, ...) end
end

local field = definer(f, "st2.")
field("uint8", "ip_version", "ST", base.DEC, nil, 0xf0)
field("uint8", "version", "Version", base.DEC, nil, 0x0f)
field("uint8", "priority", "Priority", base.DEC, nil, 0xe0)
field("bool", "has_timestamp", "Timestamp present", 8, nil, 0x10)
field("uint16", "total_bytes", "TotalBytes")
field("uint16", "hid", "HID")
field("uint16", "checksum", "HeaderChecksum", base.HEX)
field("bytes", "ntp_timestamp", "Timestamp")
field("bytes", "payload", "Payload")
field("uint8", "control.opcode", "OpCode", base.DEC, names_of(messages))
field("string", "control.message", "Message")
field("uint8", "control.options", "Options", base.HEX)
field("uint16", "control.total_bytes", "TotalBytes")
field("uint16", "control.rvlid", "RVLId")
field("uint16", "control.svlid", "SVLId")
field("uint16", "control.reference", "Reference")
field("uint16", "control.lnk_reference", "LnkReference")
field("ipv4", "control.sender_ip", "SenderIPAddress")
field("uint16", "control.checksum", "Checksum", base.HEX)
field("uint16", "control.reason_code", "ReasonCode", base.DEC, reasons)
field("uint16", "control.hid", "HID")
field("ipv4", "control.detector_ip", "DetectorIPAddress")
field("uint32", "control.hello_timer", "HelloTimer (ms)")
field("bool", "option.global", "G (all targets)", 8, nil, 0x80)
field("bool", "option.hid", "H (HID field)", 8, nil, 0x80)
field("bool", "option.ptp", "P (point to point)", 8, nil, 0x40)
field("bool", "option.no_recovery", "S (no recovery)", 8, nil, 0x20)
field("uint8", "option.tsp", "TSP (timestamp proposal)", base.DEC, nil, 0x03)
field("uint8", "option.tsr", "TSR (timestamp reply)", base.DEC, nil, 0x03)
field("bool", "option.restarted", "R (restarted)", 8, nil, 0x80)
field("bool", "option.add", "A (add)", 8, nil, 0x80)
field("bool", "option.delete", "D (delete)", 8, nil, 0x40)
field("bool", "option.query", "Q (query)", 8, nil, 0x40)
field("string", "stream", "Stream")
field("string", "param", "Parameter")
field("uint8", "param.pcode", "PCode", base.DEC, parameter_names)
field("uint8", "param.pbytes", "PBytes")
field("uint8", "param.error_offset", "ErrorOffset")
field("bytes", "param.pdu", "PDUInError")
field("uint16", "param.base_hid", "BaseHID")
field("bytes", "param.mask", "FreeHIDBitMask")
field("uint16", "param.unique_id", "Unique ID")
field("ipv4", "param.ip", "IP address")
field("uint32", "param.timestamp", "Timestamp")
field("uint16", "param.subgroup_id", "SubGroupId")
field("uint16", "param.relation", "Relation")
field("uint16", "param.hid", "HID")
field("bytes", "param.local_address", "Local net address")
field("uint8", "param.next_pcol", "NextPcol")
field("bytes", "param.sap", "SAP")
field("bytes", "param.ntp_timestamp", "Timestamp")
field("uint8", "param.free_offset", "FreeOffset")
field("ipv4", "param.address", "Address")
field("uint16", "param.target_count", "TargetCount")
field("bytes", "param.data", "UserInformation")
field("ipv4", "target.ip", "Target")
field("bytes", "target.sap", "SAP")
field("uint8", "flowspec.version", "Version")
for _, entry in ipairs(flowspec_layout) do
	field(("uint%d"):format(8 * entry[2]), "flowspec." .. entry[1], entry[3])
end
field("bytes", "flowspec.extension", "Extension")
field("uint32", "flowspec.wide_rate", "Desired rate (packets/s)")
field("uint32", "flowspec.wide_limit", "Lowest rate (packets/s)")
field("uint32", "flowspec.burst", "Burst (bytes)")
st.fields = f

field = definer(u, "st2udp.")
field("uint8", "type", "Type", base.HEX, names_of(datagrams))
field("uint64", "counter", "Counter")
field("uint32", "index", "Session index", base.HEX)
field("ipv4", "from", "From")
field("ipv4", "to", "To")
field("bytes", "challenge", "Challenge")
field("bytes", "echo", "Echo")
field("bytes", "key_id", "Key ID")
field("bytes", "ephemeral", "Ephemeral key")
field("bytes", "encrypted", "Encrypted")
field("uint16", "overlay.group", "Overlay group", base.HEX)
field("ipv4", "overlay.sender", "Overlay sender")
carrier.fields = u

local malformed = ProtoExpert.new("st2.malformed", "Malformed ST packet", expert.group.MALFORMED, expert.severity.ERROR)
local cut = ProtoExpert.new("st2.cut", "Cut by the snap length", expert.group.UNDECODED, expert.severity.NOTE)
st.experts = { malformed, cut }

-- Helpers. A dissecting function returns nothing, or the ReasonCode of the first fault.

local function number(b, at, size) return b(at, size):uint() end

local function pad4(n) return n + (-n) % 4 end

local function add_bytes(tree, which, b, at, size)
	if size > 0 then return tree:add(which, b(at, size)) end
end

local function sums_to_zero(b, at, size)
	local sum = 0
	for i = at, at + size - 2, 2 do sum = sum + number(b, i, 2) end
	return sum > 0 and sum % 0xffff == 0
end

local function header_len(b)
	return number(b, 1, 1) % 0x20 >= 0x10 and HEADER_LEN + TIMESTAMP_LEN or HEADER_LEN
end

-- Parameters. Each reader gets a buffer that holds exactly one.

local readers = {}
local BAD = "ParmValueBad"

local function add_name(b, tree)
	tree:add(f["param.unique_id"], b(2, 2))
	tree:add(f["param.ip"], b(4, 4))
	tree:add(f["param.timestamp"], b(8, 4))
	return ("%s/%d/%.0f"):format(tostring(b(4, 4):ipv4()), number(b, 2, 2), number(b, 8, 4))
end

local function add_addresses(b, tree)
	for at = 4, b:len() - 4, 4 do tree:add(f["param.address"], b(at, 4)) end
end

function readers.ErroredPDU(b, tree)
	if b:len() ~= pad4(4 + number(b, 2, 1)) then return BAD end
	tree:add(f["param.error_offset"], b(3, 1))
	add_bytes(tree, f["param.pdu"], b, 4, number(b, 2, 1))
end

function readers.FlowSpec(b, tree)
	local version, size, at = number(b, 2, 1), b:len(), 4
	tree:add(f["flowspec.version"], b(2, 1))
	if version < 3 or version > 3 and size < 36 then return "FlowVerBad" end
	if version == 3 and size ~= 36 then return BAD end
	for _, entry in ipairs(flowspec_layout) do
		tree:add(f["flowspec." .. entry[1]], b(at, entry[2]))
		at = at + entry[2]
	end
	local extension = add_bytes(tree, f["flowspec.extension"], b, at, size - at)
	if version == 128 and size >= at + 12 then
		extension:add(f["flowspec.wide_rate"], b(at, 4))
		extension:add(f["flowspec.wide_limit"], b(at + 4, 4))
		extension:add(f["flowspec.burst"], b(at + 8, 4))
	end
end

function readers.FreeHIDs(b, tree)
	tree:add(f["param.base_hid"], b(2, 2))
	add_bytes(tree, f["param.mask"], b, 4, b:len() - 4)
end

function readers.Group(b, tree)
	if b:len() < 12 then return BAD end
	tree:append_text(" " .. add_name(b, tree))
	for at = 12, b:len() - 4, 4 do
		tree:add(f["param.subgroup_id"], b(at, 2))
		tree:add(f["param.relation"], b(at + 2, 2))
	end
end

function readers.HID(b, tree)
	if b:len() ~= 4 then return BAD end
	tree:add(f["param.hid"], b(2, 2))
end

function readers.MulticastAddress(b, tree)
	if b:len() ~= pad4(8 + number(b, 2, 1)) then return BAD end
	tree:add(f["param.ip"], b(4, 4))
	add_bytes(tree, f["param.local_address"], b, 8, number(b, 2, 1))
end

function readers.Name(b, tree)
	if b:len() ~= 12 then return BAD end
	local name = add_name(b, tree)
	tree:append_text(" " .. name)
	tree:add(f.stream, b(2, 10), name):set_generated()
end

function readers.NextHopIPAddress(b, tree)
	if b:len() ~= 8 then return BAD end
	tree:add(f["param.ip"], b(4, 4))
end

function readers.Origin(b, tree)
	if b:len() ~= pad4(8 + number(b, 3, 1)) then return BAD end
	tree:add(f["param.next_pcol"], b(2, 1))
	tree:add(f["param.ip"], b(4, 4))
	add_bytes(tree, f["param.sap"], b, 8, number(b, 3, 1))
end

function readers.OriginTimestamp(b, tree)
	if b:len() ~= 12 then return BAD end
	tree:add(f["param.ntp_timestamp"], b(4, 8))
end

function readers.RecordRoute(b, tree)
	local free = number(b, 3, 1)
	if free % 4 ~= 0 or free < 4 or free > b:len() then return BAD end
	tree:add(f["param.free_offset"], b(3, 1))
	add_addresses(b, tree)
end

function readers.UserData(b, tree)
	if b:len() ~= pad4(4 + number(b, 2, 2)) then return BAD end
	add_bytes(tree, f["param.data"], b, 4, number(b, 2, 2))
end

readers.RFlowSpec, readers.RGroup, readers.RHID, readers.RName = readers.FlowSpec, readers.Group, readers.HID, readers.Name
readers.SrcRouteIPLoose, readers.SrcRouteIPStrict = add_addresses, add_addresses
readers.SrcRouteSTLoose, readers.SrcRouteSTStrict = add_addresses, add_addresses

-- add_parameters reads from at up to stop. Inside a target only source routes may stand.
local function add_parameters(b, at, stop, tree, in_target)
	while at < stop do
		if at + 2 > b:len() then return end
		local name, size = parameter_names[number(b, at, 1)], number(b, at + 1, 1)
		if size == 0 or size % 4 ~= 0 then return BAD end
		if in_target and (at + size > stop or readers[name or ""] ~= add_addresses) then return BAD end
		if at + size > stop then return "TruncatedCtl" end
		if not name then return "PCodeUnknown" end
		if at + size > b:len() then return end
		local item = tree:add(f.param, b(at, size), name):set_text(name)
		item:add(f["param.pcode"], b(at, 1))
		item:add(f["param.pbytes"], b(at + 1, 1))
		local fault = readers[name](b(at, size):tvb(), item)
		if fault then return fault end
		at = at + size
	end
end

function readers.TargetList(b, tree)
	tree:add(f["param.target_count"], b(2, 2))
	local at, count = 4, 0
	while at < b:len() do
		if at + 8 > b:len() then return BAD end
		local size, sap_len = number(b, at + 4, 1), number(b, at + 5, 1)
		if size % 4 ~= 0 or size < pad4(6 + sap_len) or at + size > b:len() then return BAD end
		local target = tree:add(f["target.ip"], b(at, 4))
		add_bytes(target, f["target.sap"], b, at + 6, sap_len)
		if sap_len == 2 then target:append_text((":%d"):format(number(b, at + 6, 2))) end
		local fault = add_parameters(b, at + pad4(6 + sap_len), at + size, target, true)
		if fault then return fault end
		at, count = at + size, count + 1
	end
	if count == 0 or count ~= number(b, 2, 2) then return BAD end
end

-- Control messages

local function add_fixed(b, tree, message)
	tree:add(f["control.opcode"], b(0, 1))
	tree:add(f["control.message"], b(0, 1), message[1]):set_generated()
	local options = tree:add(f["control.options"], b(1, 1))
	for _, name in ipairs(message.options or {}) do options:add(f["option." .. name], b(1, 1)) end
	for i, name in ipairs({ "total_bytes", "rvlid", "svlid", "reference", "lnk_reference" }) do
		tree:add(f["control." .. name], b(2 * i, 2))
	end
	tree:add(f["control.sender_ip"], b(12, 4))
	tree:add(f["control.checksum"], b(16, 2))
	if message.short then tree:add(f["control." .. message.short], b(18, 2)) end
	if message.long then tree:add(f["control." .. message.long], b(20, 4)) end
end

local function summary(b, message)
	local text, short = ("%s ref %d"):format(message[1], number(b, 8, 2)), number(b, 18, 2)
	if short == 0 or not message.short then return text end
	if message.short == "hid" then return ("%s, HID %d"):format(text, short) end
	return text .. ", " .. (reasons[short] or ("Reason%d"):format(short))
end

-- add_control gets what was captured of a message of size bytes.
local function add_control(b, size, pinfo, tree)
	if b:len() < FIXED_LEN then return end
	local op, total = number(b, 0, 1), number(b, 2, 2)
	local message = messages[op] or { ("OpCode%d"):format(op) }
	tree = tree:add(b(), "ST Control Message Protocol, " .. message[1])
	add_fixed(b, tree, message)
	pinfo.cols.info:set(summary(b, message))
	if total % 4 ~= 0 or total < size then return "InvalidTotByt" end
	if total > size then return "TruncatedCtl" end
	if b:len() == size and not sums_to_zero(b, 0, size) then return "CksumBadCtl" end
	if not messages[op] then return "OpCodeUnknown" end
	return add_parameters(b, FIXED_LEN, size, tree)
end

-- The ST header

local function add_header(b, tree)
	tree:add(f.ip_version, b(0, 1))
	tree:add(f.version, b(0, 1))
	tree:add(f.priority, b(1, 1))
	tree:add(f.has_timestamp, b(1, 1))
	tree:add(f.total_bytes, b(2, 2))
	tree:add(f.hid, b(4, 2))
	tree:add(f.checksum, b(6, 2))
	add_bytes(tree, f.ntp_timestamp, b, HEADER_LEN, header_len(b) - HEADER_LEN)
end

local function check_header(b, wire_len)
	local start, total, hid = header_len(b), number(b, 2, 2), number(b, 4, 2)
	if number(b, 0, 1) ~= VERSION_BYTE then return "STVerBad" end
	if not sums_to_zero(b, 0, start) then return "CksumBadST" end
	if total < start then return "InvalidTotByt" end
	if total > wire_len then return "TruncatedPDU" end
	if hid > 0 and hid < 4 then return "InvalidHID" end
	if hid == 0 and start ~= HEADER_LEN then return "ProtocolError" end
	if hid == 0 and total < start + FIXED_LEN then return "TruncatedCtl" end
end

local function has_header(b) return b:len() >= HEADER_LEN and b:len() >= header_len(b) end

local function add_packet(b, wire_len, pinfo, tree)
	if not has_header(b) then
		if b:len() == wire_len then return "TruncatedPDU" end
		tree:add_proto_expert_info(cut)
		return
	end
	add_header(b, tree)
	local fault = check_header(b, wire_len)
	if fault then return fault end
	local start, total, hid = header_len(b), number(b, 2, 2), number(b, 4, 2)
	local captured = math.min(total, b:len()) - start
	tree:set_len(start + captured)
	if total > b:len() then tree:add_proto_expert_info(cut) end
	if hid ~= 0 then
		pinfo.cols.info:set(("Data HID %d, %d bytes"):format(hid, total - start))
		add_bytes(tree, f.payload, b, start, captured)
	elseif captured > 0 then
		return add_control(b(start, captured):tvb(), total - start, pinfo, tree)
	end
end

-- add_st keeps the length on the wire, which a range of the captured bytes loses.
local function add_st(outer, at, pinfo, root)
	local b, wire_len = outer(at):tvb(), outer:reported_len() - at
	pinfo.cols.protocol:set("ST2")
	pinfo.cols.info:set("ST")
	local tree = root:add(st, b())
	local fault = add_packet(b, wire_len, pinfo, tree)
	if fault then
		tree:add_proto_expert_info(malformed, "Malformed ST packet: " .. fault)
		pinfo.cols.info:append(" [" .. fault .. "]")
	end
end

function st.dissector(b, pinfo, root)
	if b:len() > 0 then add_st(b, 0, pinfo, root) end
	return b:len()
end

DissectorTable.get("ip.proto"):add(PROTOCOL, st)

-- Native ST shares IPv4's link types, so this stands before their dissectors and
-- passes on all else. Each link type needs a protocol of its own to remember whose turn it took.

local function interpose(proto, table_name, key)
	local dissectors = DissectorTable.get(table_name)
	local original = dissectors:get_dissector(key)
	function proto.dissector(b, pinfo, root)
		if b:len() > 0 and b(0, 1):bitfield(0, 4) == 5 then return st.dissector:call(b, pinfo, root) end
		-- Wireshark has already shown any fault in the packet; Lua would report it again as ours.
		local ok, used = pcall(original.call, original, b, pinfo, root)
		return ok and used or b:len()
	end
	dissectors:add(key, proto)
end

interpose(native, "ethertype", ETHERTYPE_IP)
interpose(Proto("st2raw", "ST-II on a raw IP link"), "wtap_encap", wtap_encaps.RAW_IP)
interpose(Proto("st2raw4", "ST-II on a raw IPv4 link"), "wtap_encap", wtap_encaps.RAW_IP4)

-- The UDP and overlay carriers

local function is_st(b)
	return has_header(b) and number(b, 0, 1) == VERSION_BYTE and sums_to_zero(b, 0, header_len(b))
end

local function is_overlay(b) return b:len() > OVERLAY_LEN and number(b, 0, 2) == OVERLAY_ST end

local function datagram_of(b)
	local datagram, size = datagrams[number(b, 0, 1)], b:reported_len()
	if datagram and (size == datagram.size or datagram.grows and size > datagram.size) then return datagram end
end

local function add_datagram(b, pinfo, root, datagram)
	local tree, at, text = root:add(carrier, b()), 1, datagram[1]
	tree:add(u.type, b(0, 1))
	for _, entry in ipairs(datagram.clear) do
		if at + entry[2] <= b:len() then tree:add(u[entry[1]], b(at, entry[2])) end
		at = at + entry[2]
	end
	if at < datagram.size then text = text .. " (encrypted)" end
	add_bytes(tree, u.encrypted, b, at, b:len() - at)
	pinfo.cols.protocol:set("ST2/UDP")
	pinfo.cols.info:set(text)
end

function carrier.dissector(b, pinfo, root)
	if b:len() == 0 then return 0 end
	if b(0, 1):bitfield(0, 4) == 5 then
		add_st(b, 0, pinfo, root)
	elseif is_overlay(b) then
		local tree = root:add(carrier, b(0, OVERLAY_LEN))
		tree:add(u["overlay.group"], b(2, 2))
		tree:add(u["overlay.sender"], b(4, 4))
		add_st(b, OVERLAY_LEN, pinfo, root)
	elseif datagram_of(b) then
		add_datagram(b, pinfo, root, datagram_of(b))
	else
		return 0
	end
	return b:len()
end

-- The carrier has no fixed port. A sound ST header, or a sealed packet whose counter
-- is below 2^24, claims the conversation; QUIC has its version in those bytes.
-- A handshake has only its type and size to show, so it claims nothing more.
local function recognize(b, pinfo, root)
	if b:len() < 5 then return false end
	local datagram = datagram_of(b)
	local sure = is_st(b) or is_overlay(b) and is_st(b(OVERLAY_LEN):tvb())
		or datagram and datagram.clear == sealed and number(b, 1, 4) == 0
	local likely = datagram and datagram.clear ~= sealed and datagram.size > 5 and math.min(pinfo.src_port, pinfo.dst_port) >= 1024
	if not (sure or likely) then return false end
	if sure then pinfo.conversation = carrier end
	carrier.dissector:call(b, pinfo, root)
	return true
end

carrier:register_heuristic("udp", recognize)
DissectorTable.get("udp.port"):add_for_decode_as(carrier)
