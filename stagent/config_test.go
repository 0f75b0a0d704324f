package stagent

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

const exampleConfigPath = "../packaging/st-agent.toml"

func exampleConfig() Config {
	return Config{
		Socket:   "/run/st-agent/control.sock",
		Address:  netip.MustParseAddr("192.0.2.1"),
		TUN:      "st0",
		FastPath: "auto",
		HoldDown: 10 * time.Second,
		Links:    []Link{{Name: "eth1", Rate: 100e6, Encap: "auto", Ingress: "tun", Multicast: "auto", MaxPrecedence: new(uint8(255))}},
		Peers: []Peer{{
			Address:       netip.MustParseAddr("198.51.100.7"),
			Endpoint:      "relay.example.net:1190",
			Routes:        []netip.Prefix{netip.MustParsePrefix("203.0.113.0/24")},
			Rate:          20e6,
			MaxPrecedence: new(uint8(0)),
			Quality:       Quality{Delay: 20 * time.Millisecond, Jitter: 2 * time.Millisecond},
		}},
		ListenUDP: netip.MustParseAddrPort("0.0.0.0:1190"),
		Exports: []Export{{
			Group: netip.MustParseAddr("239.1.1.1"), Rate: 6e6, To: []netip.Addr{netip.MustParseAddr("198.51.100.7")},
			Allow: []netip.Prefix{netip.MustParsePrefix("203.0.113.0/24")}, Size: 1316, Burst: 200_000, Recovery: 2 * time.Second, Precedence: 10,
		}},
		Overlays: []Overlay{{
			URL: "delaunay://192.0.2.1:8081/tv", Heartbeat: 400 * time.Millisecond, Listen: netip.MustParseAddrPort("0.0.0.0:7000"),
			MTU: 1500, Servers: []string{"spare.example.net:8081"}, At: [2]uint32{500, 900},
		}},
		Rendezvous: []Rendezvous{{URL: "delaunay://0.0.0.0:8081/tv", Heartbeat: 400 * time.Millisecond}},
		Imports:    []Import{{Prefix: netip.MustParsePrefix("239.2.0.0/16"), From: netip.MustParseAddr("198.51.100.7")}},
		MaxStreams: 30_000, MaxTargets: 10_000, MaxPending: 20_000, ControlRate: 100_000,
	}
}

func exampleConfigText(t testing.TB) string {
	t.Helper()
	data, err := os.ReadFile(exampleConfigPath)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// loadConfigText loads text from a file in dir, which errors call "f".
func loadConfigText(t *testing.T, dir, text string) (Config, error) {
	t.Helper()
	path := filepath.Join(dir, "f")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := LoadConfig(path)
	if err != nil {
		err = errors.New(strings.TrimPrefix(err.Error(), dir+"/"))
	}
	return c, err
}

func TestConfigExampleHoweverSaved(t *testing.T) {
	clean := exampleConfigText(t) + "# Zürich 📡\n"
	windows := strings.ReplaceAll(clean, "\n", "\r\n")
	wide := func(text string, order binary.AppendByteOrder) string {
		var data []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			data = order.AppendUint16(data, unit)
		}
		return string(data)
	}
	for name, text := range map[string]string{
		"clean":             clean,
		"BOM and CRLF":      "\uFEFF" + windows,
		"CR":                strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16LE":          wide("\uFEFF"+windows, binary.LittleEndian),
		"UTF-16BE":          wide("\uFEFF"+windows, binary.BigEndian),
		"unmarked UTF-16LE": wide(windows, binary.LittleEndian),
		"unmarked UTF-16BE": wide(windows, binary.BigEndian),
	} {
		if got, err := loadConfigText(t, t.TempDir(), text); err != nil || !reflect.DeepEqual(got, exampleConfig()) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestConfigFileAndFlagAgree(t *testing.T) {
	peer, group := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("239.0.0.1")
	host, all := netip.MustParsePrefix("10.1.0.1/32"), netip.MustParsePrefix("0.0.0.0/0")
	for _, test := range []struct {
		file, key, value string
		want             Config
	}{
		{``, "socket", "", Config{}},
		{`socket-group = 120`, "socket-group", "120", Config{SocketGroup: "120"}},
		{`tun = 'none'`, "tun", "none", Config{TUN: "none"}},
		{`hold-down = 0`, "hold-down", "0", Config{HoldDown: -1}},
		{`hold-down = "0s"`, "hold-down", "0s", Config{HoldDown: -1}},
		{`hold-down = "1.5 s"`, "hold-down", "1500ms", Config{HoldDown: 1500 * time.Millisecond}},
		{`link = {name="a", loss="25 %"}`, "link", "a,loss=25%", Config{Links: []Link{{Name: "a", Quality: Quality{Loss: new(0.25)}}}}},
		{`listen-udp = 1190`, "listen-udp", ":1190", Config{ListenUDP: netip.MustParseAddrPort("[::]:1190")}},
		{`peer = {address="10.0.0.1", endpoint="[2001:db8::1]:9", key-file="/k"}`, "peer", "10.0.0.1,endpoint=[2001:db8::1]:9,key-file=/k",
			Config{Peers: []Peer{{Address: peer, Endpoint: "[2001:db8::1]:9", KeyFile: "/k"}}}},
		{`export = {group="239.0.0.1/32", rate="4 Mbit/s", burst=65536, to="10.0.0.1"}`, "export", "239.0.0.1,rate=4mbps,burst=64 KiB,to=10.0.0.1",
			Config{Exports: []Export{{Group: group, Rate: 4e6, Burst: 65536, To: []netip.Addr{peer}}}}},
		{`export = {group="239.0.0.1", rate="1.5G", burst="1.5M"}`, "export", "239.0.0.1,rate=1500M,burst=1500kB",
			Config{Exports: []Export{{Group: group, Rate: 1.5e9, Burst: 1.5e6}}}},
		{`import = {prefix="239.0.0.1/32"}`, "import", "239.0.0.1", Config{Imports: []Import{{Prefix: netip.PrefixFrom(group, 32)}}}},
		{`overlay = {url="hypercube://239.0.0.1:9/a", listen=7000, ttl=4, hash="0x0000000A"}`, "overlay", "hypercube://239.0.0.1:9/a,listen=:7000,ttl=4,hash=a",
			Config{Overlays: []Overlay{{URL: "hypercube://239.0.0.1:9/a", Listen: netip.MustParseAddrPort("0.0.0.0:7000"), TTL: 4, Hash: new(uint32(10))}}}},
		{`overlay = {url="delaunay://a:9/a", listen="10.0.0.1", at="7, 8"}`, "overlay", "delaunay://a:9/a,listen=10.0.0.1:0,at=7:8",
			Config{Overlays: []Overlay{{URL: "delaunay://a:9/a", Listen: netip.AddrPortFrom(peer, 0), At: [2]uint32{7, 8}}}}},
		{`overlay = {url="yoid://a:9/a", mode="Stream", fanout=5, cluster="head", ttl=2, tune=["dead:6s"]}`, "overlay", "yoid://a:9/a,mode=stream,fanout=5,cluster=head,ttl=2,tune=dead:6s",
			Config{Overlays: []Overlay{{URL: "yoid://a:9/a", Mode: "stream", Fanout: 5, Cluster: "head", TTL: 2, Tune: []string{"dead:6s"}}}}},
		{`max-streams = 50_000`, "max-streams", "50000", Config{MaxStreams: 50_000}},
		{`link = {name="a", multicast="off", max-precedence=0}`, "link", "a,multicast=off,max-precedence=0",
			Config{Links: []Link{{Name: "a", Multicast: "off", MaxPrecedence: new(uint8(0))}}}},
		{`link = [{name="eth[0-3]", rate=4_000_000}]`, "link", "eth[0-3], rate = 4M,", Config{Links: []Link{{Name: "eth[0-3]", Rate: 4e6}}}},
		{`link = {name="a", encap="IP", ingress="socket"}`, "link", "encap=ip,name=a,ingress=Socket",
			Config{Links: []Link{{Name: "a", Encap: "ip", Ingress: "socket"}}}},
		{"[[peer]]\naddress='10.0.0.1'\nroute='10.1.0.1'", "peer", "10.0.0.1,route=10.1.0.1",
			Config{Peers: []Peer{{Address: peer, Routes: []netip.Prefix{host}}}}},
		{"[[peer]]\naddress='10.0.0.1'\nroute=['10.1.0.1/32','0.0.0.0/0']", "peer", "10.0.0.1,route=10.1.0.1,route=0.0.0.0/0",
			Config{Peers: []Peer{{Address: peer, Routes: []netip.Prefix{host, all}}}}},
	} {
		if got, err := loadConfigText(t, t.TempDir(), test.file); err != nil || !reflect.DeepEqual(got, test.want) {
			t.Errorf("file %q: got %+v, %v", test.file, got, err)
		}
		var got Config
		if err := got.Set(test.key, test.value); err != nil || !reflect.DeepEqual(got, test.want) {
			t.Errorf("--%s %s: got %+v, %v", test.key, test.value, got, err)
		}
	}
}

func TestConfigFlagsOverrideScalarsAndAddTables(t *testing.T) {
	got, want := exampleConfig(), exampleConfig()
	want.TUN, want.Links = "st1", append(want.Links, Link{Name: "eth2"})
	if err := errors.Join(got.Set("tun", "st1"), got.Set("link", "eth2"), got.Validate()); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestConfigFileFaults(t *testing.T) {
	const link, peer = "[[link]]\nname = 'eth0'\n", "[[peer]]\naddress = '10.0.0.1'\n"
	for _, test := range [][2]string{
		{"\nhold_down = '1s'", `f:2: unknown key "hold_down": did you mean hold-down?`},
		{"colour = 1", `f:1: unknown key "colour": use socket, socket-group, address, tun, fast-path, hold-down, max-streams, max-targets, max-pending, control-rate, listen-udp, metrics, link, peer, overlay, rendezvous, export, import or version`},
		{peer + "routes = []", `f:3: unknown key "routes" in [[peer]]: did you mean route?`},
		{"\n[[export]]\ngroup = '239.1.1.1'", `f:2: export 239.1.1.1 has no rate`},
		{"[[export]]\ngroup = '239.1.1.1'\nrate = '10T'", `f:3: export 239.1.1.1, with its headers: a rate of`},
		{"[[export]]\ngroup = '239.1.1.0/24'", `f:2: "239.1.1.0/24" is a prefix, but each group needs a rate`},
		{"[[export]]\ngroup = 'udp://@239.1.1.1:5004'", `f:2: "udp://@239.1.1.1:5004" has a port, but all of a group's ports are carried: write 239.1.1.1`},
		{"[[export]]\nburst = '1Mb'", `f:2: "1Mb" could mean bits`},
		{"[[export]]\nburst = 'NaN'", `f:2: "NaN" is not a number of bytes`},
		{"[[export]]\nsize = 0", `f:2: 0 bytes is out of range`},
		{"[[export]]\nrecovery = '2m'", `f:2: a recovery time of 2m0s does not fit`},
		{"[[import]]\nprefix = '10.0.0.0/8'", `f:2: 10.0.0.0/8 is not IPv4 multicast`},
		{"[[import]]\nprefix = 'ff05::1'", `f:2: ff05::1/128 is not IPv4 multicast`},
		{"[[import]]\nprefix = '239.1.1.1/16'", `f:2: 239.1.1.1/16 has host bits set: write 239.1.0.0/16`},
		{peer + "endpoint = 'relay.example.net'", `f:3: "relay.example.net" is not HOST:PORT`},
		{peer + "endpoint = '10.0.0.256:9'", `f:3: "10.0.0.256" is not the name or address of one host`},
		{"listen-udp = '0.0.0.0:0'", `f:1: 0.0.0.0:0 is not a place that peers can dial`},
		{"[[overlay]]\nurl = 'delauney://a:9/tv'", `f:2: "delauney" is no kind of overlay: did you mean delaunay?`},
		{"[[overlay]]\nurl = 'delaunay://a:9'", `f:2: "delaunay://a:9" is not SCHEME://HOST:PORT/NAME`},
		{"[[overlay]]\nurl = 'delaunay://a/tv'", `f:2: "a" is not the HOST:PORT of a server`},
		{"[[overlay]]\nurl = 'delaunay://[::1]:9/tv'", `f:2: ::1 is IPv6`},
		{"[[overlay]]\nurl = 'delaunay://a:9/t v'", `f:2: "t v" cannot name an overlay`},
		{"[[overlay]]\nurl = 'delaunay://a:9/tv'\nttl = 2", `f:3: ttl means nothing to overlay delaunay://a:9/tv`},
		{"[[overlay]]\nurl = 'delaunay://a:9/tv'\n[[overlay]]\nurl = 'delaunay://b:9/tv'", `f:4: overlay delaunay://b:9/tv has the name of another`},
		{"[[overlay]]\nat = '0:0'", `f:2: the protocol reserves 0:0`},
		{"[[overlay]]\nheartbeat = '1ms'", `f:2: 1ms cannot be a heartbeat`},
		{"[[rendezvous]]\nurl = 'hypercube://239.0.0.1:9/tv'", `f:2: a hypercube has no rendezvous`},
		{"[[rendezvous]]\nurl = 'delaunay://a:9/tv'\n[[rendezvous]]\nurl = 'delaunay://b:9/radio'", `f:4: rendezvous delaunay://a:9/tv and delaunay://b:9/radio share a port`},
		{"[[overlay]]\nurl = 'yoid://a:9/tv'\ntune = 'daed:6s'", `f:2: overlay yoid://a:9/tv: there is no timer or constant "daed": did you mean dead?`},
		{"[[overlay]]\nurl = 'yoid://a:9/tv'\nrole = 'stub'\nfanout = 2", `f:2: overlay yoid://a:9/tv: a stub takes no children`},
		{"[[overlay]]\nurl = 'delaunay://a:9/tv'\nmode = 'stream'", `f:3: mode means nothing to overlay`},
		{"[[rendezvous]]\nurl = 'yoid://a:9/tv'\nhash = '1'", `f:3: hash means nothing to rendezvous`},
		{"[[links]]", `f:1: unknown table "links": did you mean [[link]]?`},
		{"[link.eth0]", `f:1: unknown table "link.eth0": use [[link]], [[peer]], [[overlay]], [[rendezvous]], [[export]] or [[import]]`},
		{"[link]\nname = 'a'", `f:1: [link] needs double brackets, since there can be several: write [[link]]`},
		{link + "tun = 'a'", `f:3: tun is a top-level key, but here it falls inside a [[link]] table: move it above the first table`},
		{link + "version = 1", `f:3: version is a top-level key`},
		{"rate = '4M'", `f:1: rate does not belong here: move it below a [[link]], [[peer]] or [[export]] header`},
		{"tun = 'a'\r\n\r\ntun = 'b'", `f:3: tun is already given on line 1: remove one`},
		{link + "name = 'b'", `f:3: name is already given on line 2: start each link with its own [[link]] header`},
		{peer + "address = '10.0.0.2'", `f:3: address is already given on line 2: start each peer with its own [[peer]] header, and put`},
		{peer + "route = '10.1.0.1'\nroute = '10.1.0.2'", `f:4: route is already given on line 3: list them in one array`},
		{"link = []\n" + link, `f:2: link is already given on line 1: write every one as a [[link]] table`},

		{link + "loss = '0.5'", `f:3: "0.5" is not a percentage: write one such as 0.5%`},
		{link + "loss = 'nan%'", `f:3: a loss of NaN% is impossible`},
		{link + "delay = '0s'", `f:3: a hop cannot take 0s`},
		{"max-targets = 0", `f:1: 0 cannot be a limit: write a number from 1 to 100000000, or leave it out`},
		{"control-rate = '10k'", `f:1: "10k" is not a count`},
		{link + "max-precedence = 256", `f:3: "256" is not a precedence: write a number from 0 to 255`},
		{link + "multicast = 'on'", `f:3: "on" is not a multicast setting: write auto or off`},

		{link + "rate = 4M # fast", `f:3: the value needs quotes: write "4M"`},
		{"address = 10.0.0.1", `f:1: the value needs quotes: write "10.0.0.1"`},
		{"tun = none", `f:1: the value needs quotes: write "none"`},
		{`link = [{name="a", rate=4M}]`, `f:1: the value needs quotes: write "4M"`},
		{peer + "route = [10.0.0.0/8]", `f:3: the value needs quotes: write "10.0.0.0/8"`},
		{"tun = “a”", `f:1: TOML does not take curly quotes`},
		{"tun\u00a0= 'a'", `f:1: this line holds the invisible character U+00A0`},
		{"; note", `f:1: this is not a TOML comment`},
		{"tun = \"a\n", `f:1: invalid TOML (`},
		{"\ntun =", `f:2: invalid TOML (`},
		{"\n# Z\xfcrich", `f:2: this line is not UTF-8 text`},

		{"tun = false", `f:1: tun must be a string, not true or false: write it like tun = "st0"`},
		{"\ntun = ['a']", `f:2: tun must be a string, not an array`},
		{"[socket]", `f:1: socket must be a string, not a table`},
		{link + "rate = 1.5", `f:3: rate must be a string, not a decimal number`},
		{"link = ['eth0']", `f:1: link must be a table, not a string: write [[link]], and below it name = "eth0"`},
		{"hold-down = 10", `f:1: "10" is not a duration`},
		{link + "rate = -4", `f:3: "-4" is not a rate`},
		{link + "encap = 'udp'", `f:3: "udp" is not an encapsulation: write auto, native or ip`},
		{peer + "route = [\n'10.1.0.0/16',\n'10.2.0.1/16']", `f:5: 10.2.0.1/16 has host bits set: write 10.2.0.0/16 for the network, or 10.2.0.1 for`},

		{link + "[[link]]\nrate = 1", `f:3: link number 2 has no name: add one, such as name = "eth0"`},
		{"peer = [\n{}]", `f:2: peer number 1 has no address`},
		{link + peer + link, `f:6: link "eth0" is given twice`},
		{"address = '10.0.0.1'\n" + peer, `f:3: peer 10.0.0.1 has this agent's own address`},
		{peer + "route = '10.1.0.0/16'\n[[peer]]\naddress = '10.0.0.2'\nroute = '10.1.0.0/16'",
			`f:6: route 10.1.0.0/16 leads to both peer 10.0.0.1 and peer 10.0.0.2`},

		{"novelty = 1\nversion = 2", `f:2: this file is version 2, but this agent reads only version 1: upgrade the agent`},
		{"version = 0", `f:1: version must be a whole number`},
		{"version = 1\nversion = 1", `f:2: version is already given on line 1`},
	} {
		if _, err := loadConfigText(t, t.TempDir(), test[0]); err == nil || !strings.HasPrefix(err.Error(), test[1]) {
			t.Errorf("%q:\n got %v\nwant %s", test[0], err, test[1])
		}
	}
}

func TestConfigUnreadableFile(t *testing.T) {
	dir := t.TempDir()
	missing, huge, private := filepath.Join(dir, "missing"), filepath.Join(dir, "huge"), filepath.Join(dir, "private")
	if err := errors.Join(os.WriteFile(huge, make([]byte, 5<<20), 0o600), os.WriteFile(private, nil, 0)); err != nil {
		t.Fatal(err)
	}
	wants := map[string]string{
		"":      "the configuration file's name is empty: give the path of a TOML file",
		missing: missing + ": cannot read the configuration (no such file or directory): check the path",
		dir:     dir + ": cannot read the configuration (is a directory): name the TOML file inside it",
		huge:    huge + ": more than 4 MiB is too large for a configuration file: check the path",
	}
	if os.Geteuid() != 0 {
		wants[private] = private + ": cannot read the configuration (permission denied): let this user read it, or run as one who can"
	}
	for path, want := range wants {
		if _, err := LoadConfig(path); err == nil || err.Error() != want {
			t.Errorf("got %v\nwant %s", err, want)
		}
	}
	if _, err := LoadConfig(missing); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("%v does not wrap fs.ErrNotExist", err)
	}
}

func TestConfigFlagFaultsChangeNothing(t *testing.T) {
	for _, test := range [][3]string{
		{"lnik", "a", `unknown setting "lnik": did you mean --link?`},
		{"link", "a,rat=4M", `--link "a,rat=4M": unknown key "rat": did you mean rate?`},
		{"link", "a,b", `"b" is not KEY=VALUE: put rate=, encap=, ingress=, multicast=, max-precedence=, delay=, jitter= or loss= before it, or give each link its own --link`},
		{"link", "a,rate", `rate has no value: write one, such as rate=10M`},
		{"link", "a,rate=1M,rate=2M", `rate is given twice`},
		{"link", "a,rate=4MB", `could mean bits or bytes`},
		{"link", "rate=4M", `the name is missing: put it first, as in --link eth0`},
		{"link", "", `the name is missing`},
		{"link", "eth0:1", `is not an interface name`},
		{"peer", "example.org", `is not an IPv4 address`},
		{"peer", "10.0.0.1:5000", `has a port, which an ST address does not: write 10.0.0.1`},
		{"peer", "10.0.0.1,route=10.0.0.0/33", `is not a prefix`},
		{"peer", "10.0.0.1,route=239.0.0.0/8", `is multicast`},
		{"peer", "10.0.0.1,route=0.0.0.0", `is not a unicast address`},
		{"peer", "10.0.0.1,route=2001:db8::/32", `is IPv6`},
		{"address", "10.0.0.1/24", `--address: "10.0.0.1/24" is a prefix, not an address: write 10.0.0.1`},
		{"address", "255.255.255.255", `is not a unicast address`},
		{"hold-down", "-1s", `is negative`},
		{"tun", "st%d", `is a pattern`},
		{"socket", "/run/", `is a directory`},
		{"socket-group", "a,b", `is not a Unix group`},
	} {
		c := exampleConfig()
		if err := c.Set(test[0], test[1]); err == nil || !strings.Contains(err.Error(), test[2]) {
			t.Errorf("--%s %s:\n got %v\nwant %s", test[0], test[1], err, test[2])
		}
		if !reflect.DeepEqual(c, exampleConfig()) {
			t.Errorf("--%s %s left %+v", test[0], test[1], c)
		}
	}
}

func TestConfigValidate(t *testing.T) {
	a, b := netip.MustParseAddr("127.0.0.1"), netip.MustParseAddr("127.0.0.2")
	for _, test := range []struct {
		config Config
		want   string
	}{
		{Config{}, ""},
		{Config{Socket: strings.Repeat("s", 107), TUN: strings.Repeat("t", 15), HoldDown: -1}, ""},
		{Config{Address: a, Peers: []Peer{{Address: b}}, Links: []Link{{Name: "enp[0-9]s[0-9]f[0-9]"}, {Name: "*"}}}, ""},
		{Config{Socket: strings.Repeat("s", 108)}, "socket: the path is 108 bytes long, but a Unix socket allows 107"},
		{Config{TUN: strings.Repeat("t", 16)}, `tun: interface name "tttttttttttttttt" is 16 bytes long`},
		{Config{Address: netip.MustParseAddr("::ffff:10.0.0.1")}, `address: "::ffff:10.0.0.1" is IPv6`},
		{Config{Address: netip.MustParseAddr("224.0.0.1")}, "address: 224.0.0.1 is not a unicast address"},
		{Config{Links: []Link{{}}}, "link number 1 has no name"},
		{Config{Links: []Link{{Name: "eth*[0"}}}, `link "eth*[0": name: "eth*[0" is not a valid pattern`},
		{Config{Links: []Link{{Name: "a", Ingress: "bpf"}}}, `link "a": ingress: "bpf" is not an ingress: write tun or socket`},
		{Config{Peers: []Peer{{}}}, "peer number 1 has no address"},
		{Config{Peers: []Peer{{Address: a}, {Address: a}}}, `peer "127.0.0.1" is given twice`},
		{Config{Peers: []Peer{{Address: a, Routes: []netip.Prefix{{}}}}}, `peer "127.0.0.1": route: the prefix is not valid`},
		{Config{Peers: []Peer{{Address: a, Routes: []netip.Prefix{netip.PrefixFrom(b, 32)}}, {Address: b}}}, "route 127.0.0.2/32 leads to both"},
	} {
		err := test.config.Validate()
		if (err == nil) != (test.want == "") || err != nil && !strings.HasPrefix(err.Error(), test.want) {
			t.Errorf("%+v:\n got %v\nwant %s", test.config, err, test.want)
		}
	}
}

func FuzzLoadConfig(f *testing.F) {
	f.Add(exampleConfigText(f))
	f.Add(`link = [{name="eth0", rate=4M}]`)
	f.Add("peer = [{address='10.0.0.1', route=['10.1.0.1']}]\nhold-down = 0")
	f.Add("\xff\xfe#\x00")
	dir := f.TempDir()
	oneLocatedLine := regexp.MustCompile(`^f:[1-9]\d*: [^\r\n]+$`)
	f.Fuzz(func(t *testing.T, text string) {
		c, err := loadConfigText(t, dir, text)
		if err != nil && !oneLocatedLine.MatchString(err.Error()) {
			t.Errorf("error %q is not one line with a place", err)
		}
		if err := c.Validate(); err != nil {
			t.Errorf("loaded an invalid configuration: %v", err)
		}
	})
}

func FuzzConfigSet(f *testing.F) {
	f.Add("link", "eth0,rate=10M,encap=ip")
	f.Add("peer", "10.0.0.1,route=10.1.0.0/16")
	f.Add("hold-down", "0")
	f.Fuzz(func(t *testing.T, key, value string) {
		var c Config
		if err := c.Set(key, value); err != nil && (strings.Contains(err.Error(), "\n") || !reflect.DeepEqual(c, Config{})) {
			t.Errorf("error %q left %+v", err, c)
		}
		if err := c.Validate(); err != nil {
			t.Errorf("Set accepted what Validate refuses: %v", err)
		}
	})
}

func TestAKeyFileIsFoundBesideTheConfiguration(t *testing.T) {
	dir := t.TempDir()
	c, err := loadConfigText(t, dir, "peer = {address='10.0.0.1', key-file='site.key'}")
	if err != nil || c.Peers[0].KeyFile != filepath.Join(dir, "site.key") {
		t.Errorf("got %+v, %v", c, err)
	}
}
