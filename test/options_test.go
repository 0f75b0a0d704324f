package test

import (
	"strings"
	"testing"

	"github.com/st2-net/st2/scmp"
)

func isControl(op scmp.Op) func(frame) bool {
	return func(f frame) bool { return f.Control != nil && f.Control.Op == op }
}

func TestOptionsCrossARouterAndAreShownAtBothEnds(t *testing.T) {
	b := newBed(t)
	o, r, target := b.throughRouter()
	b.RandomFile("file", 10_000)
	wire := b.capture(r, "to-T")
	receiver := target.StartTarget("--sap", "7", "--once", "--accept-charges", "--user-data", "glad to", "--max-rate", "2M", "copy")
	run(o, "st-origin --to 10.0.2.2:7 --rate 4M --min-rate 1M --size 1000 --ptp --no-recovery --record-route --reverse-charge --priority 5 file", "--user-data", "take this").
		Expect(0, `10.0.2.2:7 accepted: 2 Mbit/s in packets of up to 1000 bytes, will pay, route 10.0.1.2 > 10.0.2.2, saying "glad to"`)
	receiver.Expect(0, `held to 2 Mbit/s, point-to-point, no recovery, charges accepted, route 10.0.1.2 > 10.0.2.2, saying "take this"`, "priorities: 10 packets at 5")
	b.SameFiles("file", "copy")
	for _, f := range wire.await("the DISCONNECT", isDisconnect) {
		const want = scmp.OptHID | scmp.OptPTP | scmp.OptNoRecovery
		if isControl(scmp.Connect)(f) && f.Control.Options != want {
			t.Errorf("the router's CONNECT has the options %#x", f.Control.Options)
		}
	}

	receiver = target.StartTarget("--sap", "8", "--once", "copy")
	run(o, "st-origin --to 10.0.2.2:8 --rate 4M --reverse-charge file").Expect(0, "will not pay")
	receiver.Expect(0, "charges declined")
	run(o, "st-origin --to 10.0.2.2:9 --rate 4M --record-route file").Expect(1, "SAPUnknown", "route 10.0.1.2 > 10.0.2.2")
}

func TestTimestampsAreSentWhereBothEndsAgree(t *testing.T) {
	b := newBed(t)
	o, _, target := b.throughRouter()
	// Full packets must leave room for the timestamp.
	b.RandomFile("file", 14_840)
	for _, c := range []struct {
		origin, target, answer string
		stamped                bool
	}{
		{"always", "allow", "accepted", true},
		{"on-request", "require", "requires timestamps", true},
		{"on-request", "allow", "accepted", false},
		{"on-request", "forbid", "forbids timestamps", false},
	} {
		receiver := target.StartTarget("--sap", "7", "--once", "--timestamps", c.target, "copy")
		run(o, "st-origin --to 10.0.2.2:7 --rate 4M --size 1484 file --timestamps", c.origin).Expect(0, c.answer)
		out := receiver.Expect(0)
		if strings.Contains(out, "the first timestamp is 20") != c.stamped || strings.Contains(out, "timestamps: 10 packets") != c.stamped {
			t.Errorf("%+v:\n%s", c, out)
		}
		b.SameFiles("file", "copy")
	}
	target.StartTarget("--sap", "7", "--timestamps", "require", "copy")
	target.StartTarget("--sap", "8", "--timestamps", "forbid", "other")
	run(o, "st-origin --to 10.0.2.2:7 --rate 4M --timestamps never file").Expect(1, "AccessDenied", "timestamps are required")
	run(o, "st-origin --to 10.0.2.2:8 --rate 4M --timestamps always file").Expect(1, "AccessDenied", "timestamps are forbidden")
	run(o, "st-origin --to 10.0.2.2:7 --to 10.0.2.2:8 --rate 4M --timestamps on-request file").Expect(1, "disagree on timestamps", "to 1 target")
}

func TestWithNoRecoveryAFailureIsReportedAndNotRepaired(t *testing.T) {
	d := newBed(t).diamond()
	d.connect(1, 2, 3, 4, 5)
	startAgents("rate=100M", d.agents()...)
	receiver := d.t1.StartTarget("--sap", "7", viewURL)
	sender := run(d.o, "st-origin --rate 1M --no-recovery --to "+t1Address+":7", feedURL)
	d.awaitStream(d.o, 1)
	d.setCarrier(2, false)
	sender.Expect(1, "lost: IntfcFailure", "no target is left")
	if receiver.Await("suspended"); strings.Contains(receiver.Output(), "resumed") {
		t.Errorf("the stream was repaired:\n%s", receiver.Output())
	}
}

func TestASourceRouteChoosesThePathAndOutlastsRetries(t *testing.T) {
	d := newBed(t).diamond()
	d.connect(1, 2, 3, 4, 5)
	// O's way to R2's far address, which is on none of its own wires.
	d.o.Via("10.0.3.2", 0, "10.0.4.0/24")
	startAgents("rate=100M", d.agents()...)
	d.RandomFile("file", 100_000)
	send := func(route string, flags ...string) *process {
		return run(d.o, "st-origin --rate 40M --record-route file --to "+t1Address+":7"+route, flags...)
	}
	const byR1, byR2 = "route 10.0.1.2 > 10.0.2.2\n", "route 10.0.3.2 > 10.0.4.2\n"
	for route, path := range map[string]string{"": byR1, ",loose=10.0.4.1": byR2, ",strict=10.0.3.2,strict=10.0.4.2": byR2} {
		receiver := d.t1.StartTarget("--sap", "7", "--once", "copy")
		send(route).Expect(0, path)
		receiver.Expect(0, path)
		d.SameFiles("file", "copy")
	}

	// T1 is two hops away, which only a loose route allows.
	sender := send(",loose=10.0.4.2", "--retry")
	sender.Await("SAPUnknown")
	receiver := d.t1.StartTarget("--sap", "7", "copy")
	sender.Expect(0, "accepted: 40 Mbit/s in packets of up to 1316 bytes, "+byR2)
	receiver.Await("complete")
	send(",strict=10.0.4.2").Expect(1, "a strict hop must be a neighbor")
	send(",ip-loose=10.0.1.2").Expect(1, "IP hops must lead to a --peer")
}

func TestMistakesInOptionsGetOneClearSentence(t *testing.T) {
	h := newBed(t).Host("H")
	const send, name = "st-origin --rate 1M --to 10.0.0.1:7", " 10.0.0.1/1/1"
	long := strings.Repeat("x", 249)
	for line, want := range map[string]string{
		send + ",via=10.0.0.2":                       "loose=ADDR",
		send + ",strict=239.1.1.1":                   "cannot lead through",
		send + " --to 10.0.0.2:7 --ptp":              "one target",
		send + " --timestamps yes":                   "always, never or on-request",
		send + " --user-data " + long:                "at most 248",
		send + " --priority 8":                       "0 to 7, or tos",
		send + " --priority tos":                     "needs datagrams",
		send + " --precedence 256":                   "0 to 255",
		send + " --share talks":                      "stctl group",
		send + " --together=":                        "stctl group",
		send + " --replies out":                      "add --duplex",
		send + " --duplex fast":                      "--duplex",
		send + " --duplex 1M --reply-size 0":         "--reply-size",
		send + " --duplex 1M --replies tcp://x:1":    "--replies cannot be tcp://",
		send + " --duplex 1M --to 10.0.0.2:7":        "{target}",
		"st-target --sap 7 --timestamps requir":      "did you mean require?",
		"st-target --sap 7 --user-data " + long:      "at most 248",
		"st-target --sap 7 --max-rate 0":             "--max-rate",
		"st-target --sap 7 --reply=":                 "--reply is empty",
		"stctl change --rate 1M":                     "one STREAM",
		"stctl change first --rate 1M":               "not a stream's name",
		"stctl change" + name:                        "nothing to change",
		"stctl change --size 0" + name:               "--size",
		"stctl change --rate 1M --to 1" + name:       "not a target",
		"stctl change --recovery 1s --to 1:7" + name: "whole stream",
		"stctl rehid --hid 3" + name:                 "4 to 65535",
		"stctl group talks":                          "takes none",
	} {
		if out := run(h, line).Expect(2, want); strings.Count(out, "\n") != 1 {
			t.Errorf("%s printed more than one line:\n%s", line, out)
		}
	}
}
