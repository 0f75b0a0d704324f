package flowspec

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"
)

func TestParseRate(t *testing.T) {
	for text, want := range map[string]Rate{
		"64k": 64e3, "4M": 4e6, "4 Mbit/s": 4e6, "4mbps": 4e6, "4\u00a0Mb/s": 4e6, "1.5G": 1.5e9,
		"20G": 20e9, "010": 10, " .5k ": 500, "0.29M": 290e3,
	} {
		if got, err := ParseRate(text); got != want || err != nil {
			t.Errorf("ParseRate(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"4MB": `"32 Mbit/s"`, "4MBps": "bits or bytes", "4 Mbyte/s": "bits or bytes", "": "not a rate", "-4M": "not a rate",
		"4Mi": "not a rate", "1,5M": "not a rate", "0": "less than one", "99999999999G": "too high",
	} {
		if _, err := ParseRate(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseRate(%q): error %v, want one with %q", text, err, want)
		}
	}
}

func TestRateString(t *testing.T) {
	for rate, want := range map[Rate]string{0: "0 bit/s", 64e3: "64 kbit/s", 41276595: "41.28 Mbit/s", 999999: "1 Mbit/s"} {
		if got := rate.String(); got != want {
			t.Errorf("%d prints as %q, want %q", rate, got, want)
		}
	}
}

func mustSpec(t *testing.T, r Request) Spec {
	t.Helper()
	s, err := r.Spec()
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestVersion3IsUsedWheneverItSuffices(t *testing.T) {
	const most = 65535 * 160 * 8 / 10
	for _, c := range []struct {
		request   Request
		version   uint8
		tradeoffs uint16
	}{
		{Request{Rate: most, Size: 160}, 3, 0},
		{Request{Rate: most + 1, Size: 160}, 128, mustUnderstand},
		{Request{Rate: 64e3, Size: 160, Burst: 9000}, 128, 0},
		{Request{Rate: 20e9, Size: 1316}, 128, mustUnderstand},
	} {
		s := mustSpec(t, c.request)
		if s.Version != c.version || s.Tradeoffs != c.tradeoffs || s.Burst() != c.request.Burst {
			t.Errorf("%+v became %+v", c.request, s)
		}
	}
}

func TestVersion128Layout(t *testing.T) {
	b, err := mustSpec(t, Request{Rate: 8e8, MinRate: 4e8, Size: 1000, Burst: 0x010203}).AppendBinary(nil)
	want := []byte{0xff, 0xff, 0, 1, 0x86, 0xa0, 0, 0, 0xc3, 0x50, 0, 1, 2, 3}
	if err != nil || len(b)+2 != 48 || !bytes.HasSuffix(b, want) {
		t.Errorf("encoded as %x, %v; want 46 bytes that end in %x", b, err, want)
	}
}

func TestImpossibleRequestsAreNotClamped(t *testing.T) {
	for _, r := range []Request{
		{Size: 100}, {Rate: 1e6}, {Rate: 1e6, Size: MaxSize + 1}, {Rate: 1e6, MinRate: 2e6, Size: 100},
		{Rate: 1e6, Size: 100, MinSize: 101}, {Rate: 1e6, Size: 100, Recovery: 66 * time.Second},
		{Rate: 1e6, Size: 100, Recovery: time.Microsecond}, {Rate: 1e12, Size: 1}, {Rate: 1e6, Size: 100, Burst: -1},
	} {
		if s, err := r.Spec(); err == nil {
			t.Errorf("%+v became %+v", r, s)
		}
	}
}

func TestAcross(t *testing.T) {
	voice := Spec{Version: 3, DesPDUBytes: 160, DesPDURate: 500, LimitOnPDUBytes: 80, LimitOnPDURate: 250, MinBytesXRate: 25000}
	for _, c := range []struct {
		name         string
		hop          Hop
		size, tenths uint16
		ok           bool
	}{
		{"fits exactly, headers included", Hop{MaxPayload: 1492, Overhead: 40, Available: 80000}, 160, 500, true},
		{"one bit short", Hop{MaxPayload: 1492, Overhead: 40, Available: 79999}, 160, 499, true},
		{"rate at its limit", Hop{MaxPayload: 1492, Overhead: 40, Available: 40000}, 160, 250, true},
		{"then the size", Hop{MaxPayload: 1492, Overhead: 40, Available: 28000}, 100, 250, true},
		{"product below its floor", Hop{MaxPayload: 1492, Overhead: 40, Available: 27000}, 160, 168, false},
		{"small MTU", Hop{MaxPayload: 90, Available: Unlimited}, 90, 500, true},
		{"MTU below the limit", Hop{MaxPayload: 79, Available: Unlimited}, 79, 500, false},
		{"full link", Hop{MaxPayload: 1492, Overhead: 40}, 160, 0, false},
	} {
		got, ok := voice.Across(c.hop)
		if ok != c.ok || got.DesPDUBytes != c.size || got.DesPDURate != c.tenths {
			t.Errorf("%s: %d bytes at %d, %v; want %d at %d, %v", c.name, got.DesPDUBytes, got.DesPDURate, ok, c.size, c.tenths, c.ok)
		}
	}
}

func TestDelaySumsSaturate(t *testing.T) {
	s := mustSpec(t, Request{Rate: 1e6, Size: 100})
	s.AccdMeanDelay, s.AccdDelayVariance = math.MaxUint32-1, 1
	s, _ = s.Across(Hop{MaxPayload: 100, Available: Unlimited, Delay: time.Second, Jitter: 3 * time.Millisecond, Loss: 1})
	if s.AccdMeanDelay != math.MaxUint32 || s.AccdDelayVariance != 10 || !s.BestEffort() {
		t.Errorf("got %+v", s)
	}
}

func TestADelayLimitIsExactAndNotClamped(t *testing.T) {
	s := mustSpec(t, Request{Rate: 1e6, Size: 100, MaxDelay: 40 * time.Millisecond})
	s.AccdMeanDelay = 30
	for delay, want := range map[time.Duration]bool{10 * time.Millisecond: true, 11 * time.Millisecond: false} {
		if _, ok := s.Across(Hop{MaxPayload: 100, Available: Unlimited, Delay: delay}); ok != want {
			t.Errorf("30ms and %v within 40ms: got %v", delay, ok)
		}
	}
	for _, limit := range []time.Duration{-time.Second, time.Microsecond, 66 * time.Second} {
		if _, err := (Request{Rate: 1e6, Size: 100, MaxDelay: limit}).Spec(); err == nil {
			t.Errorf("a limit of %v was encoded", limit)
		}
	}
}

func TestUnknownConstraints(t *testing.T) {
	later := Spec{Version: 4, Extension: "abcd"}
	if got, err := later.Understand(); err != nil || got.Tradeoffs != someIgnored || got.Extension != "abcd" {
		t.Errorf("got %+v, %v; want it marked as partly ignored", got, err)
	}
	later.Tradeoffs = mustUnderstand
	if _, err := later.Understand(); !errors.Is(err, ErrVersion) {
		t.Errorf("got %v, want ErrVersion", err)
	}
}

func TestAGrantAlwaysLiesBetweenTheLimitsAndTheRequest(t *testing.T) {
	rng := rand.New(rand.NewPCG(1190, 1))
	granted := 0
	for range 50000 {
		r := Request{Rate: Rate(math.Pow(10, 3+7.5*rng.Float64())), Size: 20 + rng.IntN(9000), Burst: rng.IntN(2) * 5000}
		r.MinRate, r.MinSize = 1+Rate(rng.Uint64N(uint64(r.Rate))), 1+rng.IntN(r.Size)
		asked := mustSpec(t, r)
		if asked.Rate() < r.Rate || asked.Rate() > r.Rate+Rate(8*r.Size) {
			t.Fatalf("%+v asks for %d", r, asked.Rate())
		}
		hop := Hop{MaxPayload: 1 + rng.IntN(12000), Overhead: 42, Available: Rate(rng.Uint64N(2 * uint64(r.Rate)))}
		got, ok := asked.Across(hop)
		if !ok {
			continue
		}
		granted++
		if got.RateWith(42) > hop.Available || got.Rate() < r.MinRate || got.Rate() > asked.Rate() ||
			got.Size() < r.MinSize || got.Size() > hop.MaxPayload {
			t.Fatalf("%+v across %+v became %+v", r, hop, got)
		}
	}
	if granted < 10000 {
		t.Errorf("only %d requests were granted", granted)
	}
}

func FuzzUnmarshal(f *testing.F) {
	for _, r := range []Request{{Rate: 1e6, Size: 160}, {Rate: 1e10, Size: 1316}} {
		s, _ := r.Spec()
		b, _ := s.AppendBinary(nil)
		f.Add(b, uint32(5e5))
	}
	f.Fuzz(func(t *testing.T, b []byte, available uint32) {
		var s, again Spec
		if s.UnmarshalBinary(b) != nil {
			return
		}
		encoded, err := s.AppendBinary(nil)
		if err != nil || again.UnmarshalBinary(encoded) != nil || again != s {
			t.Fatalf("%+v came back as %+v (%v)", s, again, err)
		}
		if got, ok := s.Across(Hop{MaxPayload: 1472, Overhead: 42, Available: Rate(available)}); ok && got.RateWith(42) > Rate(available) {
			t.Fatalf("%+v was granted %+v on %d bit/s", s, got, available)
		}
	})
}

func FuzzParseRate(f *testing.F) {
	f.Add("1.5 Mbit/s")
	f.Fuzz(func(t *testing.T, text string) {
		if rate, err := ParseRate(text); err == nil && (rate == 0 || rate > maxRate) {
			t.Fatalf("%q parsed as %d", text, rate)
		}
	})
}

func TestLossesMultiply(t *testing.T) {
	s := mustSpec(t, Request{Rate: 1e6, Size: 100})
	for _, hop := range []struct {
		loss float64
		want uint8
	}{{0, 0}, {0.001, 0}, {0.25, 192}, {0, 192}, {0.5, 96}, {1, 1}, {0, 1}} {
		if s, _ = s.Across(Hop{MaxPayload: 100, Available: Unlimited, Loss: hop.loss}); s.Reliability != hop.want {
			t.Errorf("after a loss of %v, Reliability is %d", hop.loss, s.Reliability)
		}
	}
}

func TestAStreamThatAsksForNothingCrossesAFullHop(t *testing.T) {
	full := Hop{MaxPayload: 100, Overhead: 42}
	if got, ok := (Spec{Version: 3, DesPDUBytes: 1}).Across(full); !ok || got.RateWith(42) != 0 {
		t.Errorf("got %+v, %v", got, ok)
	}
	if _, ok := (Spec{Version: 3, DesPDUBytes: 1, DesPDURate: 10}).Across(full); ok {
		t.Error("one that asks for something was given nothing, and passed")
	}
}
