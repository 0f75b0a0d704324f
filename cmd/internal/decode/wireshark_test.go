package decode

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/st2-net/st2/internal/lab/labtest"
)

// node is an element of tshark's PDML.
type node struct {
	Name     string `xml:"name,attr"`
	Show     string `xml:"show,attr"`
	ShowName string `xml:"showname,attr"`
	Children []node `xml:",any"`
}

// fields maps a field's name to its values, in order.
type fields map[string][]string

func (f fields) collect(n node) {
	value := strings.ReplaceAll(n.Show, ":", "")
	if strings.HasPrefix(value, "0x") {
		value = fmt.Sprint(must(strconv.ParseUint(value, 0, 64)))
	}
	if n.Name == "_ws.expert.message" {
		value = n.Show
	}
	f[n.Name] = append(f[n.Name], value)
	for _, child := range n.Children {
		f.collect(child)
	}
}

// tshark gets a home of its own, where the script is installed as a user would
// install it. It does not run as root, for whom some builds refuse Lua.
func tshark(t *testing.T, args ...string) *exec.Cmd {
	cmd := exec.Command(labtest.NeedProgram(t, "tshark"), args...)
	home := must(os.MkdirTemp("", "st2-wireshark-"))
	t.Cleanup(func() { _ = os.RemoveAll(home) })
	if err := errors.Join(os.Chmod(home, 0o755), os.CopyFS(home+"/.local/lib/wireshark/plugins", os.DirFS("../../../packaging/wireshark"))); err != nil {
		t.Fatal(err)
	}
	cmd.Dir, cmd.Env = home, []string{"HOME=" + home}
	if os.Geteuid() == 0 {
		const nobody = 65534
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	return cmd
}

// dissect runs the real tshark with our script, and returns each frame's fields.
func dissect(t *testing.T, capture []byte) []fields {
	t.Helper()
	cmd := tshark(t, "-n", "-r", "-", "-T", "pdml", "-J", "st2 st2udp icmp _ws.lua.error")
	var complaints bytes.Buffer
	cmd.Stdin, cmd.Stderr = bytes.NewReader(capture), &complaints
	out, err := cmd.Output()
	var document struct {
		Packets []node `xml:"packet"`
	}
	if err != nil || xml.Unmarshal(out, &document) != nil || strings.Contains(complaints.String(), "Lua") {
		t.Fatalf("tshark: %v\n%s", err, &complaints)
	}
	return each(document.Packets, func(n node) fields {
		f := fields{}
		if f.collect(n); f["_ws.lua.error"] != nil {
			t.Fatalf("the script failed: %v", f)
		}
		return f
	})
}

// expect adds the fields that stand for part of a vector. Empty byte strings have none.
func (f fields) expect(prefix string, o object) {
	inner := map[string]string{"control": "st2.control.", "params": "st2.param.", "routes": "st2.param.", "relations": "st2.param.", "targets": "st2.target."}
	for key, value := range o {
		name := prefix + key
		switch {
		case key == "param":
			name = "st2.param"
		case key == "addresses":
			name = "st2.param.address"
		case key != "pcode" && o["des_pdu_rate"] != nil:
			name = "st2.flowspec." + key
		}
		if _, isList := value.([]any); !isList && key != "control" && value != "" {
			f[name] = append(f[name], fmt.Sprint(value))
		}
		if key == "addresses" {
			f[name] = append(f[name], each(value.([]any), func(v any) string { return v.(string) })...)
		}
	}
	// Nested parts come second, as they do in the tree.
	for key, prefix := range inner {
		switch value := o[key].(type) {
		case object:
			f.expect(prefix, value)
		case []any:
			for _, item := range value {
				f.expect(prefix, item.(object))
			}
		}
	}
}

// mixed is a pcapng file with an interface for each wrapping, so that tshark starts only once.
func mixed(snap int, packets [][]byte) []byte {
	file := block(be, sectionBlock, words(be, byteOrderMagic, 1<<16, -1, -1))
	for _, w := range wrappings {
		file = append(file, block(be, interfaceBlock, u16(int(w.linkType)), u16(0), words(be, 0))...)
	}
	for i, w := range wrappings {
		for _, packet := range packets {
			frame := w.wrap(packet)
			kept := frame[:len(frame)-max(0, len(packet)-snap)]
			file = append(file, block(be, packetBlock, words(be, i, 0, 0, len(kept), len(frame)), kept)...)
		}
	}
	return file
}

func TestWiresharkAgreesWithTheVectors(t *testing.T) {
	t.Parallel()
	good, malformed := vectors()
	// The dissector checks layouts, and not which parameters or options a message needs.
	unchecked := []string{"connect-without-origin", "disconnect-without-targets", "name-twice", "hid-change-add-and-delete"}
	all := slices.DeleteFunc(slices.Concat(good, malformed), func(v vector) bool { return slices.Contains(unchecked, v.Name) })
	frames := dissect(t, mixed(whole, each(all, vector.bytes)))
	if len(frames) != len(all)*len(wrappings) {
		t.Fatalf("%d frames", len(frames))
	}
	for i, got := range frames {
		v, want := all[i%len(all)], fields{"_ws.expert.message": nil}
		if want.expect("st2.", v.Decoded); v.Reason != "" {
			want["_ws.expert.message"] = []string{"Malformed ST packet: " + v.Reason}
		}
		for name, values := range want {
			if !slices.Equal(got[name], values) {
				t.Fatalf("%s, %s: %s is %q, want %q", wrappings[i/len(all)].name, v.Name, name, got[name], values)
			}
		}
	}
}

func TestWiresharkReadsCutPackets(t *testing.T) {
	t.Parallel()
	var file []byte
	for _, snap := range []int{8, 9, 31, 33, 44, 50, 103} {
		file = append(file, mixed(snap, [][]byte{named("connect-basic")})...)
	}
	frames := dissect(t, file)
	for i, got := range frames {
		hasName := i/len(wrappings) >= 4
		if got["st2.cut"] == nil || got["st2.malformed"] != nil || slices.Equal(got["st2.stream"], []string{"192.0.2.10/4660/654772233"}) != hasName {
			t.Fatalf("frame %d: %v", i+1, got)
		}
	}
	if len(frames) != 7*len(wrappings) {
		t.Errorf("%d frames", len(frames))
	}
}

func TestWiresharkNamesKeyedDatagramsAndLeavesIPAlone(t *testing.T) {
	t.Parallel()
	ping := ethernet(ipv4(1, 0, unhex("0800 f7ff 0000 0000")))
	frames := dissect(t, pcapOf(linkEthernet, whole, slices.Concat(each(keyed, inUDP), [][]byte{ping}, each(fragmented()[:3], ethernet))...))
	for i, want := range []fields{
		{"st2udp.type": {"228"}, "st2udp.index": {"9"}, "st2udp.from": {"10.99.0.1"}, "st2udp.to": {"10.99.0.2"}, "st2udp.key_id": {"0102030405060708"}},
		{"st2udp.type": {"229"}, "st2udp.index": {"9"}},
		{"st2udp.type": {"226"}, "st2udp.encrypted": {strings.Repeat("00", 40)}},
		{"st2udp.type": {"225"}, "st2udp.counter": {"5"}, "st2udp.index": {"10"}},
		{"st2udp.type": {"224"}, "st2udp.counter": {"16777216"}},
		{"st2udp.type": {"230"}, "st2udp.index": {"10"}},
		{"st2udp.type": {"227"}, "st2udp.challenge": {"00000000000000ff"}, "st2udp.encrypted": nil},
		{"icmp.type": {"8"}, "st2": nil},
		{"st2": nil}, {"st2": nil}, {"st2.target.ip": {"198.51.100.20"}},
	} {
		for name, values := range want {
			if !slices.Equal(frames[i][name], values) {
				t.Errorf("frame %d: %s is %q, want %q", i+1, name, frames[i][name], values)
			}
		}
	}
}
